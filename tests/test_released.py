"""What earlier releases stored still opens, and programs written against them still run.

Each folder in `fixtures` is named after the commit that wrote its files, which never change.
"""

import shutil
import subprocess
import sys

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.cli.main import main

from .support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
FOLDER = FIXTURES / "e912552"
MODELS = {
    "plain": lambda: {"n_clusters": 3},
    "cluster": lambda: {
        "n_clusters": 2,
        "individual_kernel": "varying(matern32) + varying(noise)",
        "mean_params": "cluster",
        "individual_params": "cluster",
    },
    "integrated": lambda: {
        "n_clusters": 2,
        "individual_kernel": "rbf + linear",
        "individual_params": "integrated",
        "inducing": 8,
    },
    "object": lambda: {
        "n_clusters": 2,
        "mean_kernel": gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel()),
    },
    "outputs": lambda: {"n_clusters": 2},
}


def cohort(name):
    frame = pd.read_csv(FOLDER / "cohort.csv")
    return mc.Cohort.from_frame(frame, output=["Output", "Other"]) if name == "outputs" else frame


def forecast(model, name):
    frame = model.predict(cohort(name), [1.0, 11.0]).to_frame()
    return np.r_[
        frame[["Mean", "Var", "Lower", "Upper"]].to_numpy().ravel(),
        model.memberships().to_numpy().ravel(),
    ]


@pytest.mark.parametrize("way", ["saved", "state", "pickle"])
@pytest.mark.parametrize(
    ("release", "name"), [("0803308", "cluster"), *(("e912552", n) for n in MODELS)]
)
def test_a_stored_model_opens_whole(release, name, way):
    path, options = FIXTURES / release / f"{name}.{way}.pt", MODELS[name]()
    if way == "saved":
        model = mc.load(
            path, **{k: v for k, v in options.items() if isinstance(v, torch.nn.Module)}
        )
    elif way == "state":
        model = mc.MagmaClust(**options)
        model.load_state_dict(torch.load(path))
    else:
        model = torch.load(path, weights_only=False)["head"]
    np.testing.assert_allclose(
        forecast(model, name), np.loadtxt(FIXTURES / release / f"{name}.txt"), rtol=1e-6, atol=1e-8
    )
    model.e_step(cohort(name))
    assert model.fit(cohort(name), n_init=1, tol=1e-2).converged


@pytest.mark.slow
def test_a_pickle_finds_the_former_modules_before_anything_is_imported():
    script = (
        "import pickle; print(pickle.loads(b'cmagmaclust_torch._buffers\\nFloat64Buffers\\n.'))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "runtime.buffers.Float64Buffers" in output


def test_a_checkpoint_resumes_and_a_pickled_cohort_opens(tmp_path):
    data, seen = torch.load(FOLDER / "cohort.pickle.pt", weights_only=False), []
    assert data.to_frame().equals(mc.Cohort.from_frame(cohort("plain")).to_frame())
    path = shutil.copy(FOLDER / "checkpoint.pt", tmp_path)
    model = mc.MagmaClust(3).fit(
        data, checkpoint=path, callback=lambda m: seen.append(len(m.history))
    )
    assert seen[0] == 3
    assert model.converged


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_a_users_program():
    data = mc.simulate(40, 3, 10, False, 5, scheme="H00", grid_size=30)
    data["Output"] = np.exp(data["Output"] / 25)  # Skewed, so that a search may take a transform.
    new, at = data[data["ID"] < 4], [2.0, 9.0]
    model = mc.MagmaClust(
        2, "rbf", "rbf", None, gpytorch.likelihoods.GaussianLikelihood(), "shared", "shared", "auto"
    )
    model.fit(data, None, 1, 20, 1e-4, None, 0, False, lambda m: False).partial_fit(
        new.assign(ID=new["ID"] + 100)
    )
    assert {"elbo", "n_inducing"} <= set(model.history)
    assert {
        "process",
        "parameter",
        "cluster",
        "id",
        "value",
    } <= set(model.hyperparameters())
    assert np.isfinite(model.vbic())
    assert model.summary()
    assert model.proportions.shape == (2,)
    assert model.converged in (True, False)
    chosen = [mc.select_n_clusters(data, range(1, 4)), mc.select_model(data, "last", n_clusters=2)]
    assert {"n_clusters", "vbic"} <= set(chosen[0].table.reset_index())
    assert {
        "nlpd",
        "lag",
        "lag_se",
        "status",
    } <= set(chosen[1].table)
    for fitted in [model, *(c.best for c in chosen)]:
        assert isinstance(fitted, mc.MagmaClust)
        means, prediction = fitted.mean_processes(at), fitted.predict(new, at, True)
        assert isinstance(means, gpytorch.distributions.MultivariateNormal)
        assert means.mean.shape == (fitted.n_clusters, 2)
        assert 0.5 * data["Output"].min() < means.mean.mean() < 1.5 * data["Output"].max(), (
            "the means are not in the data's units"
        )
        assert list(prediction.to_frame(0.9))[:6] == [
            "ID",
            "Input",
            "Mean",
            "Var",
            "Lower",
            "Upper",
        ]
        assert {"Cluster", "Proba"} <= set(prediction.most_probable().to_frame(by_cluster=True))
        law = prediction.distribution(1)
        assert isinstance(law, torch.distributions.MixtureSameFamily)
        assert law.log_prob(law.sample((3,))).isfinite().all()
        assert law.mean.shape == (2,)
        assert prediction.cluster_variances.shape == (fitted.n_clusters, 6)
        assert prediction.log_prob(prediction.mean).shape == (6,)
        assert {"mse", "nlpd", "crps", "coverage", "wcic"} <= set(
            mc.evaluate(fitted.predict(None, new), new)
        )
        (
            mc.plot.forecast(prediction, 1),
            mc.plot.mean_processes(fitted, data),
            mc.plot.cohort(data, fitted),
            mc.plot.history(fitted),
        )
    mc.plot.selection(chosen[0])
    batch = mc.collate([mc.CohortDataset(data)[i] for i in range(30)])
    own = mc.MagmaClust(2).prepare(batch).e_step(batch, torch.zeros(30, 2))
    (own.elbo(batch) + own.log_prob(batch).sum() + own(new, at).mean.sum()).backward()
    assert list(batch.ids) == sorted(batch.ids)
    plt.close("all")


def test_a_users_commands(tmp_path):
    data, out = str(FOLDER / "cohort.csv"), str(tmp_path / "a")
    assert (
        main(["fit", data, "--clusters", "2", "--inducing", "exact", "--quiet", "--out", out]) == 0
    )
    written = {path.name for path in (tmp_path / "a").iterdir()}
    assert {"model.pt", "memberships.csv", "mean_processes.csv", "clusters.png"} <= written
    model, out = str(FOLDER / "plain.saved.pt"), str(tmp_path / "b.csv")
    assert main(["predict", model, data, "--at", "1:3:1", "--by-cluster", "--out", out]) == 0
    assert len(pd.read_csv(out)) == 16 * 3 * 3
