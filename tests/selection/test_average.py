"""The weighted average of several models, as an ordinary prediction."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc
from benchmarks import families

from ..support import close, split

KINDS = {
    "amounts": ("limits", [{"transform": "sqrt", "individual_scale": True}, {"limits": (0, None)}]),
    "counts": ("poisson", [{"likelihood": "poisson"}] * 2),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    name, options = KINDS[request.param]
    frame = families.simulate(name, 34, 5)
    if name == "limits":
        frame = frame.assign(Output=(frame["Output"] - frame["Output"].quantile(0.1)).clip(lower=0))
    training, *new = split(frame, 30, 3)
    models = [
        mc.MagmaClust(k + 1, **own).fit(training, n_init=1, tol=0.01)
        for k, own in enumerate(options)
    ]
    members = tuple(zip(models, (0.3, 0.7), strict=True))
    return mc.Selection(models[1], pd.DataFrame({"best": [True]}), members=members), *new


def test_it_is_the_mixture_of_its_members(case):
    result, observed, targets = case
    average = result.predict(observed, targets)
    first, second = (model.predict(observed, targets) for model, _ in result.members)
    y = torch.tensor(targets["Output"].to_numpy(float))
    close(average.mean, 0.3 * first.mean + 0.7 * second.mean)
    close(average.log_prob(y).exp(), 0.3 * first.log_prob(y).exp() + 0.7 * second.log_prob(y).exp())
    table = average.to_frame(by_cluster=True)
    close((table["Proba"] * table["Mean"]).to_numpy().reshape(-1, 3).sum(1), average.mean)
    close(average.most_probable().probabilities.amax(1), 1)
    assert average.most_probable().to_frame()["Upper"].notna().all()


def test_its_intervals_and_scores_are_those_of_its_samples(case):
    torch.manual_seed(0)
    result, observed, targets = case
    average, own = result.predict(observed, targets), targets[targets["ID"] == 31]
    law = average.distribution(31)
    draws, frame = law.sample((100_000,)).numpy(), average.to_frame(0.8)[:2]
    assert law.log_prob(torch.tensor(draws[:3])).isfinite().all()
    for column, p in (("Lower", 0.1), ("Upper", 0.9)):
        end = frame[column].to_numpy()
        assert ((draws < end).mean(0) < p + 0.005).all()
        assert ((draws <= end).mean(0) > p - 0.005).all()
    crps = abs(draws - own["Output"].to_numpy()).mean() - abs(draws - draws[::-1]).mean() / 2
    assert mc.evaluate(average, targets).loc[31, "crps"] == pytest.approx(crps, rel=0.02)
    for kind in ("band", "samples", "heatmap"):
        assert mc.plot.forecast(average, 31, kind, targets=targets).lines
    plt.close("all")


def test_a_selection_is_saved_whole(parts, tmp_path):
    candidates = {"n_clusters": 2, "individual_kernel": ["rbf", "matern32", "trend"]}
    result = mc.select_model(parts[0], candidates=candidates)
    result.save(path := tmp_path / "model.pt")
    loaded = mc.Selection.load(path)
    assert loaded.predict(*parts[1:]).to_frame().equals(result.predict(*parts[1:]).to_frame())
    assert repr(loaded) == repr(result)
    assert mc.load(path).summary() == result.best.summary()
    result.best.save(path)
    close(mc.Selection.load(path).predict(*parts[1:]).mean, result.best.predict(*parts[1:]).mean, 0)


def test_a_steep_learnt_transform_keeps_its_far_tail_near_the_data():
    rng = np.random.default_rng(0)
    frame = families.simulate("gaussian", 60, 5)
    frame["Output"] = 30 - rng.lognormal(0, 0.6, 60).repeat(5) * rng.lognormal(0.5, 0.5, 300)
    model = mc.MagmaClust(
        1, individual_kernel="constant", transform="learnt", individual_scale=True
    )
    forecast = model.fit(frame).predict(None, [5.0]).to_frame(1 - 1e-6)
    assert forecast["Lower"].item() > frame["Output"].min() - 3 * np.ptp(frame["Output"])
    assert forecast["Mean"].item() == pytest.approx(frame["Output"].mean(), abs=0.5)
