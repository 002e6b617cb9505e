"""What release f112730 stored still opens, and programs written against it still run."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

import magmaclust_torch as mc
from magmaclust_torch.cli.main import main

from .support import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "f112730"
MODELS = {  # name: the output's column, the options
    "student": (
        "Output",
        {
            "likelihood": "student",
            "transform": "learnt",
            "limits": (0, 30),
            "individual_kernel": "trend",
        },
    ),
    "counts": ("Count", {"likelihood": "negative_binomial", "individual_kernel": "constant"}),
    "ordinal": ("Level", {"likelihood": "ordinal", "individual_kernel": "constant"}),
    "shapes": (
        "Output",
        {
            "individual_kernel": "shapes(rank=2) + matern12",
            "mean_kernel": "warped(rbf)",
            "individual_scale": True,
            "transform": "log",
        },
    ),
    "covariates": (
        "Output",
        {
            "individual_kernel": "constant",
            "membership": "cr(age, df=3)",
            "effects": "C(arm)",
            "cluster_effects": "dose",
            "weights": "w",
            "labels": "known",
        },
    ),
}


def cohort(column="Output"):
    frame = pd.read_csv(FOLDER / "cohort.csv")
    return frame.assign(Output=frame[column])


def forecast(model, column="Output"):
    data = cohort(column).query("ID < 6")
    frame = model.predict(
        data[data["Input"] < 3], data[data["Input"] >= 3].drop(columns="Output")
    ).to_frame()
    return frame[["Mean", "Var", "Lower", "Upper"]].to_numpy().ravel()


def same(model, name, column="Output"):
    # Quadrature rules and stopping rules may be refined, so this is not to the last digit.
    np.testing.assert_allclose(
        forecast(model, column), np.loadtxt(FOLDER / f"{name}.txt"), rtol=5e-3, atol=1e-6
    )


@pytest.mark.parametrize("way", ["saved", "state", "pickle"])
@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_opens_whole(name, way):
    path, (column, options) = FOLDER / f"{name}.{way}.pt", MODELS[name]
    if way == "saved":
        model = mc.load(path)
    elif way == "state":
        model = mc.MagmaClust(2, **options)
        model.load_state_dict(torch.load(path))
    else:
        model = torch.load(path, weights_only=False)["head"]
    same(model, name, column)
    assert name != "covariates" or "dose" in set(model.coefficients()["term"])
    model.e_step(cohort(column))


@pytest.mark.parametrize("way", ["saved", "pickle"])
@pytest.mark.parametrize("name", ["average", "count"])
def test_a_stored_search_opens_whole(name, way):
    chosen = (
        mc.Selection.load(FOLDER / f"{name}.saved.pt")
        if way == "saved"
        else pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    )
    same(chosen, name)
    assert chosen.explanation
    assert len(chosen.table)
    assert isinstance(chosen.best, mc.MagmaClust)
    assert (
        (chosen.members and chosen.variance_scale >= 1 and chosen.variance_doubt >= 0)
        if name == "average"
        else set(chosen.models) == {1, 2, 3}
    )


def test_a_pickled_estimator_opens_and_clones():
    fitted = pickle.loads((FOLDER / "estimator.pickle").read_bytes())
    same(fitted.model_, "estimator")
    assert clone(fitted).set_params(transform="log").fit(cohort()).predict_proba(
        cohort()
    ).shape == (200, 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_users_program(tmp_path):
    data, at = cohort(), [1.0, 3.0]
    chosen = mc.select_n_clusters(data, range(1, 4), membership="age", seed=1, progress=False)
    model = chosen.models[2]
    assert {"elbo", "vbic", "icl", "entropy", "smallest", "separate"} <= set(chosen.table)
    assert {"part", "term", "cluster", "estimate", "se", "lower", "upper"} <= set(
        model.coefficients(data).reset_index()
    )
    assert "stability" in model.diagnostics(data, 2).clusters
    assert len(model.diagnostics(data).overall)
    assert {"p_value", "outlier"} <= set(model.outliers(data).individuals) & set(
        model.outliers(data, 0.01).observations
    )
    assert len(model.mean_bands(data, at, 0.9)) == 4
    assert "p_value" in model.compare(data, "arm")
    assert model.mean_processes(at, True, differentiable=True).mean.requires_grad
    assert {"skill_last", "skill_mean"} <= set(
        mc.evaluate(
            chosen.predict(data[data["Input"] < 3], data[data["Input"] >= 3]),
            data[data["Input"] >= 3],
        )
    )
    (
        mc.plot.members(model, data),
        mc.plot.residuals(model, data, against="normal"),
        mc.plot.modes(model),
        mc.plot.flow(chosen),
    )
    mc.plot.coefficients(model), mc.plot.membership(model, data, "age")
    mc.write_report(chosen, data, tmp_path / "report.html")
    plt.close("all")
    x, y = (torch.tensor(data[name].to_numpy(float)).view(40, 5) for name in ("Input", "Output"))
    batch = mc.Cohort.from_padded(x, y, torch.ones(40, 5, dtype=torch.bool))
    head = mc.MagmaClust(2, individual_kernel=mc.ShapesKernel(2)).prepare(batch)
    average = torch.optim.swa_utils.AveragedModel(head)
    head.e_step(batch, n_total=80).elbo(batch, n_total=80).backward()
    average.update_parameters(head)
    assert average.module.log_prob(batch).isfinite().all()
    assert (
        len(
            mc.read_cohort(
                FOLDER / "cohort.csv", id=["arm", "ID"], where={"arm": "a"}, na_values=[-999]
            )
        )
        == data.query("arm == 'a'")["ID"].nunique()
    )


def test_a_users_commands(tmp_path):
    def run(*words):
        assert main(list(map(str, words))) == 0

    out, file = tmp_path, FOLDER / "cohort.csv"
    flags = "--clusters 2 --membership age --effects dose --transform log --limits :30"
    run("fit", file, *flags.split(), "--figures", "svg", "--quiet", "--out", out / "a")
    assert {"report.html", "coefficients.csv", "clusters.svg"} <= {
        p.name for p in (out / "a").iterdir()
    }
    run("classify", FOLDER / "count.saved.pt", file, "--out", out / "b.csv")
    assert "Cluster" in pd.read_csv(out / "b.csv")
    run("evaluate", FOLDER / "average.saved.pt", file)
