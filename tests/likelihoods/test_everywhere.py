"""Other outcomes work wherever a Gaussian one does."""

import copy
import pickle
from dataclasses import replace
from functools import cache

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from benchmarks import families, scenarios
from magmaclust_torch.cli.main import main
from magmaclust_torch.runtime import memory

from ..support import (
    INTEGRATED,
    SHARINGS,
    as_strangers,
    close,
    labels,
    sharing_name,
    split,
    truth,
    value,
)

QUICK = {"n_init": 1, "tol": 1e-3}


def build(name, **options):
    return mc.MagmaClust(2, **families.FAMILIES[name][0], **options)


def cohort(name, size=40):
    return split(families.simulate(name, size + 6, 6), size, 4)


@cache
def plain_fit(name):
    """A model that tests must not change."""
    return build(name).fit(cohort(name)[0], **QUICK)


@pytest.mark.parametrize(
    ("name", "size", "options", "least"),
    [
        ("typos", 3, {"likelihood": "student"}, 0.95),
        ("ceiling2", 2, {"limits": (0, 30)}, 0.93),
        ("counts3", 3, {"likelihood": "poisson"}, 0.78),
        ("skewed2", 2, {"transform": "log"}, 0.93),
        ("skewed2", 2, {"transform": "learnt"}, 0.93),
    ],
)
def test_the_right_family_finds_the_clusters(name, size, options, least, device):
    frame = scenarios.make(name)
    model = mc.MagmaClust(size, **options).to(device).fit(frame)
    assert adjusted_rand_score(truth(frame), labels(model)) > least
    assert (model.history["elbo"].diff()[1:] > -0.05).all()
    assert model.elbo(frame).item() == pytest.approx(model.history["elbo"].iloc[-1], abs=0.5)


@pytest.mark.parametrize("options", [*SHARINGS[1:4], INTEGRATED], ids=sharing_name)
@pytest.mark.parametrize("name", ["student, log", "negative_binomial", "learnt"])
def test_every_sharing(name, options):
    training, observed, targets = cohort(name)
    model = build(name, **options).fit(training, **QUICK)
    assert adjusted_rand_score(truth(training), labels(model)) > 0.6
    forecast, shared = model.predict(observed, targets), plain_fit(name)
    scores = mc.evaluate(forecast, targets).mean()
    assert (
        scores["nlpd"]
        < mc.evaluate(shared.predict(observed, targets), targets)["nlpd"].mean() + 0.3
    )
    close(forecast.distribution(41).mean, forecast.mean[:2])
    count = {"shared": 1, "cluster": 2}.get(options["individual_params"], 40)
    assert len(value(model, "individual", "likelihood.noise")) == count
    model.partial_fit(observed)
    assert len(model.memberships()) == 46


@pytest.mark.filterwarnings("ignore:The forecast reaches")
@pytest.mark.parametrize("name", families.FAMILIES)
def test_float32_saving_and_range(name, tmp_path):
    training, observed, targets = cohort(name)
    double, model = plain_fit(name), build(name).float().fit(training, **QUICK)
    assert model.history["elbo"].iloc[-1] == pytest.approx(double.history["elbo"].iloc[-1], abs=1.5)
    assert model.predict(observed, targets).mean.dtype == torch.float32

    model.save(tmp_path / "model.pt")
    from_state = build(name).float()
    from_state.load_state_dict(model.state_dict())
    table = model.predict(observed, [5.0, 30.0]).to_frame(0.99, by_cluster=True)
    summary = model.summary()
    for other in (mc.load(tmp_path / "model.pt"), from_state, pickle.loads(pickle.dumps(model))):
        assert other.predict(observed, [5.0, 30.0]).to_frame(0.99, by_cluster=True).equals(table)
        assert other.summary() == summary
    assert all(
        tensor.numel() < 240 or tensor.ndim != 2 or tensor.shape[1] < 240
        for tensor in model.state_dict().values()
    )

    low, high = {
        "bernoulli": (0, 1),
        "ordinal": (1, 5),
        "logit": (0, 100),
        "limits": (0, 3),
        "poisson, limits": (0, 6),
    }.get(name, (-np.inf if name in ("gaussian", "student", "learnt") else 0, np.inf))
    curves = model.predict(observed, [5.0, 30.0], noise=False).to_frame()
    for frame in (table, curves):
        assert frame[["Mean", "Lower", "Upper"]].stack().between(low, high).all()
        assert frame["Mean"].max() < 3 * training["Output"].max()


@pytest.mark.parametrize("name", ["poisson", "student"])
def test_streamed_gridded_and_sparse_fits_agree(name, monkeypatch):
    frame = families.simulate(name, 60, 8).round({"Input": 0})
    bounds = [build(name, inducing=r).fit(frame, n_init=1).elbo(frame).item() for r in (None, 9)]
    monkeypatch.setattr(memory, "resident_bytes", lambda device: 0)
    monkeypatch.setattr(memory, "chunk_capacity", lambda device: 4000)
    bounds.append(build(name).fit(frame, n_init=1).elbo(frame).item())
    assert np.ptp(bounds) < 0.3


@pytest.mark.parametrize("name", ["negative_binomial", "ordinal", "limits", "learnt"])
def test_gradients_are_those_of_the_bound_and_of_the_forecast(name):
    training, observed, targets = cohort(name, 12)
    model = build(name).prepare(training).e_step(training)
    parameters = list(model.parameters())
    direction = [torch.arange(1.0, p.numel() + 1).sin().view_as(p) for p in parameters]
    for function in (
        lambda m: m.elbo(training),
        lambda m: m.log_prob(observed).sum(),
        lambda m: m(observed, targets).log_prob(targets["Output"].to_numpy(float)).sum(),
    ):
        slopes = torch.autograd.grad(function(model), parameters, materialize_grads=True)
        ends = []
        for step in (1e-2, -1e-2):
            moved = copy.deepcopy(model)
            for parameter, change in zip(moved.parameters(), direction, strict=True):
                parameter.data += step * change
            ends.append(function(moved).item())
        found = sum((a * b).sum() for a, b in zip(slopes, direction, strict=True)).item()
        assert found == pytest.approx((ends[0] - ends[1]) / 2e-2, rel=0.01, abs=0.01)


def test_a_loop_of_ones_own_learns_through_the_inputs():
    frame = cohort("poisson", 30)[0]
    stretch = torch.zeros((), dtype=torch.float64, requires_grad=True)
    x, y, ids = (torch.tensor(frame[name].to_numpy()) for name in ("Input", "Output", "ID"))
    model = build("poisson").prepare(frame)
    optimizer = torch.optim.Adam([stretch, *model.parameters()], lr=0.15)
    for _ in range(15):
        batch = mc.Cohort.from_tensors(x * stretch.exp(), y, ids)
        optimizer.zero_grad()
        (bound := model.e_step(batch).elbo(batch)).neg().backward()
        optimizer.step()
    assert stretch.item() < -0.2
    assert bound.item() > build("poisson").fit(frame).history["elbo"].iloc[-1] - 2


@pytest.mark.parametrize("name", ["poisson", "learnt"])
def test_batches_and_additions_reach_the_full_fit(name):
    frame, new = families.simulate(name, 240, 5), families.simulate(name, 100, 5, seed=1)
    batches = [frame[frame["ID"] // 2 % 3 == part] for part in range(3)]
    added, stepped = build(name), build(name)
    for batch in batches:
        added.partial_fit(batch)
        stepped.partial_fit(batch, n_total=240)
    whole = build(name).fit(frame, n_init=1).log_prob(new).sum().item()
    for model in (added, stepped):
        assert (whole - model.log_prob(new).sum().item()) / len(new) < 0.02


def test_a_checkpoint_resumes_without_sites(tmp_path):
    frame, path = cohort("poisson")[0], tmp_path / "run.pt"
    build("poisson").fit(frame, checkpoint=path, callback=lambda model: True)
    resumed, whole = build("poisson").fit(frame, checkpoint=path), build("poisson").fit(frame)
    assert resumed.history["elbo"].iloc[-1] == pytest.approx(
        whole.history["elbo"].iloc[-1], abs=0.2
    )


def test_each_output_has_its_own_outcome(tmp_path):
    frame = families.simulate("poisson", 46, 5)
    frame = frame.assign(
        Cost=families.simulate("log", 46, 5)["Output"],
        Ill=families.simulate("bernoulli", 46, 5)["Output"],
    )
    frame.loc[::4, "Cost"] = np.nan
    training, observed, targets = split(frame, 40, 3)
    given = ["poisson", "student", gpytorch.likelihoods.BernoulliLikelihood()]
    model = mc.MagmaClust(2, likelihood=given, transform=[None, "log", None])
    model.fit(mc.Cohort.from_frame(training, output=["Output", "Cost", "Ill"]), **QUICK)
    assert adjusted_rand_score(truth(training), labels(model)) > 0.8
    forecast = model.predict(observed, targets)
    ends = forecast.to_frame().set_index("Output_ID")[["Lower", "Upper"]]
    assert (ends.loc["Output"] % 1 == 0).all(axis=None)
    assert (ends.loc["Cost"] % 1 > 0).all(axis=None)
    assert ends.loc["Ill"].isin([0, 1]).all(axis=None)
    assert np.isfinite(mc.evaluate(forecast, targets)).all(axis=None)
    law = forecast.distribution(41)
    assert law.log_prob(law.sample((3,))).isfinite().all()
    assert (model.mean_processes([1.0, 5.0]).mean > 0).all()
    model.save(tmp_path / "model.pt")
    close(
        mc.load(tmp_path / "model.pt", likelihood=copy.deepcopy(given)).log_prob(observed),
        model.log_prob(observed),
    )
    with pytest.raises(ValueError, match="lists 3 entries, but there are 1 outputs"):
        model.fit(mc.Cohort.from_frame(training))


@pytest.mark.parametrize(
    ("likelihood", "name"),
    [
        ("StudentTLikelihood", "student"),
        ("LaplaceLikelihood", "student"),
        ("BetaLikelihood", "logit"),
    ],
)
def test_a_gpytorch_likelihood_is_learnt(likelihood, name):
    frame = families.simulate(name, 110, 6)
    frame["Output"] *= 0.01 if name == "logit" else 100
    training, observed, targets = split(frame, 60, 4)
    given = getattr(gpytorch.likelihoods, likelihood)()
    model = mc.MagmaClust(2, likelihood=given).fit(training, **QUICK)
    assert model.likelihood is given
    assert adjusted_rand_score(truth(training), labels(model)) > 0.9
    forecast = model.predict(observed, targets)
    assert 0.88 < mc.evaluate(forecast, targets)["coverage"].mean() < 0.995
    assert forecast.to_frame().equals(forecast.to_frame())


@pytest.mark.parametrize(
    ("options", "unit"),
    [
        ({"transform": "learnt"}, (1e4, -3e4)),
        ({"transform": "log"}, (1e-5, 0)),
        ({"likelihood": "student"}, (1e-4, 7)),
    ],
)
def test_units_change_nothing_else(options, unit):
    parts = cohort("log")
    converted = [part.assign(Output=unit[0] * part["Output"] + unit[1]) for part in parts]
    first, second = (
        mc.MagmaClust(2, **options)
        .fit(own[0], n_init=1)
        .predict(*own[1:])
        .to_frame()[["Mean", "Lower", "Upper"]]
        for own in (parts, converted)
    )
    close((second - unit[1]) / unit[0], first, 2e-3)


@as_strangers
def test_values_on_a_limit_that_the_transform_cannot_take_are_censored():
    frame = families.simulate("log", 200, 6)
    frame["Output"] *= frame["Output"] > 0.5
    model = mc.MagmaClust(2, transform="log", limits=(0, None)).fit(frame, **QUICK)
    forecast = model.predict(None, frame)
    zero = forecast.log_prob(np.zeros(len(frame))).exp().mean().item()
    assert zero == pytest.approx((frame["Output"] == 0).mean(), abs=0.04)
    assert forecast.to_frame()["Lower"].min() == 0


def test_the_learnt_transform_stays_finite_on_many_zeros():
    frame = families.simulate("poisson", 60, 6)
    model = mc.MagmaClust(2, transform="learnt").fit(frame)
    assert model.history["elbo"].iloc[-1] < 0
    assert model.predict(frame[:3], [5.0]).mean.item() < frame["Output"].max()


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "bernoulli"])
@pytest.mark.parametrize("share", [0.5, 1.0])
def test_people_who_never_respond_get_sane_forecasts(likelihood, share):
    frame = families.simulate(likelihood, 40, 6)
    frame["Output"] *= frame["ID"] > 40 * share
    model = mc.MagmaClust(2, likelihood=likelihood).fit(frame, n_init=1)
    table = model.predict(frame[frame["ID"].isin([1, 40])], [5.0, 11.0]).to_frame()
    assert table["Upper"][0] <= 1
    assert table["Mean"][0] < 0.2
    assert table["Mean"].max() < 3 * frame["Output"].max() + 0.2


def test_known_variances_are_in_the_datas_units():
    frame = families.simulate("log", 30)
    frame = frame.assign(Known=0.05 * frame["Output"] ** 2)
    ours, plain = (
        mc.MagmaClust(2, **options).fit(mc.Cohort.from_frame(data, noise_variance="Known"))
        for options, data in (
            ({"transform": "log"}, frame),
            ({}, frame.assign(Output=np.log(frame["Output"]), Known=0.05)),
        )
    )
    close(ours.likelihood.noise, plain.likelihood.noise, 1e-4)


@pytest.mark.parametrize("name", ["poisson", "ordinal", "limits"])
@as_strangers
def test_pictures_stay_in_the_outputs_range(name):
    training, observed, targets = cohort(name)
    model = build(name).fit(training, **QUICK)
    forecast = model.predict(observed, np.linspace(0, 10, 12))
    for kind in ("band", "samples", "heatmap"):
        ax = mc.plot.forecast(forecast, 41, kind, targets=targets)
        assert min(line.get_ydata().min() for line in ax.lines) >= 0
    assert mc.plot.clusters(forecast, 41).child_axes[0].dataLim.ymin >= 0
    assert mc.plot.mean_processes(model, training).dataLim.ymin >= 0
    covered = mc.plot.calibration(model.predict(None, training), training).lines[1].get_ydata()
    assert abs(covered[50] - 0.5) < 0.1
    plt.close("all")


def test_both_searches_take_an_outcome():
    frame = cohort("poisson", 40)[0]
    counted = mc.select_n_clusters(frame, [1, 2, 3], likelihood="poisson", individual_kernel="rbf")
    assert counted.best.n_clusters == 2
    chosen = mc.select_model(
        frame, candidates={"n_clusters": [1, 2]}, likelihood="poisson", n_init=1
    )
    assert not chosen.table["status"].str.startswith("failed").any()
    assert chosen.best.variance_scale < 3


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = cohort("log")[0]
    frame.assign(
        Output=frame["Output"].clip(0.4, 6), Flag=np.where(frame["Output"] < 0.4, "<", "")
    ).to_csv("a.csv", index=False)
    frame[:3].to_csv("b.csv", index=False)
    flags = "--likelihood student --transform log --limits :6 --censored Flag --tol 1e-2 --quiet"
    assert main(f"fit a.csv --clusters 2 --out out {flags}".split()) == 0
    assert "likelihood='student', transform='log'" in capsys.readouterr().out
    assert main(["predict", "out/model.pt", "b.csv", "--at", "0:10:5", "--out", "c.csv"]) == 0
    for name in ("c.csv", "out/mean_processes.csv"):
        assert pd.read_csv(name)[["Lower", "Upper"]].stack().between(0, 6, "right").all()
    assert main(["fit", "a.csv", "--out", "other", "--likelihood", "poisson"]) == 2
    assert "(row 2). --likelihood poisson takes counts" in capsys.readouterr().err


@pytest.mark.parametrize("first", [0, 1])
def test_known_labels_name_the_clusters_of_sites_and_scales(first):
    training = cohort("student")[0]
    wanted = (training["Cluster"] + first) % 2
    data = training.assign(known=wanted.where(training["ID"] <= 6))
    model = build("student", individual_scale=True, labels="known").fit(
        data, **QUICK, callback=lambda model: len(model.history) == 2
    )
    assert (labels(model) == wanted.groupby(training["ID"]).first()).mean() > 0.9


def test_joint_distributions_have_the_moments_of_their_rows():
    training, observed, targets = cohort("log")
    candidates = [{"transform": "log"}, {"transform": "learnt"}]
    chosen = mc.select_model(training, candidates=candidates, n_clusters=2, **QUICK)
    average = replace(chosen, members=((chosen.best, 0.7), (build("log").prepare(training), 0.3)))
    for source in (chosen.best, average):
        forecast = source.predict(observed, targets)
        close(forecast.distribution(41).mean, forecast.mean[:2])
        close(forecast.distribution(41).variance, forecast.variance[:2])
    assert "12" in repr(forecast)
    assert "40" in repr(mc.Cohort.from_frame(training))
