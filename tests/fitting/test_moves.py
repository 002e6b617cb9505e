"""Each kind of local optimum that the moves are there for."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from benchmarks import scenarios
from magmaclust_torch.fitting import moves

from ..support import ROOT, close, labels, long_frame, truth, value


def bound(model):
    return model.history["elbo"].iloc[-1]


@pytest.mark.parametrize(("name", "n_clusters"), [("levels", 3), ("rising", 2), ("rising", 3)])
@pytest.mark.parametrize("n_init", [1, "auto"])
def test_the_individual_kernel_does_not_end_as_noise(name, n_clusters, n_init):
    frame = scenarios.make(name, 1)
    helped = mc.MagmaClust(n_clusters, individual_kernel="rbf(lengthscale=30)")
    default = mc.MagmaClust(n_clusters).fit(frame, n_init=n_init)
    assert bound(default) > bound(helped.fit(frame, n_init=n_init)) - 1


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_levels_are_found_through_a_subsample(kernel):
    rng = np.random.default_rng(0)
    y = 0.05 * np.arange(8) + rng.normal(0, 0.4, (600, 1)) + rng.normal(0, 0.35, (600, 8))
    model = mc.MagmaClust(3, individual_kernel=kernel).fit(long_frame(np.arange(8.0), y))
    assert value(model, "individual", "likelihood.noise") == pytest.approx(0.35**2, rel=0.1)


@pytest.mark.parametrize("seed", [2, 3])
def test_a_supple_individual_kernel_does_not_hide_a_bump(seed):
    frame = scenarios.make("skewed2", seed)
    model = mc.MagmaClust(2).fit(frame.assign(Output=np.log(frame["Output"])))
    assert adjusted_rand_score(truth(frame), labels(model)) > 0.9


@pytest.mark.parametrize("seed", range(8))
def test_clusters_that_differ_only_in_spread_are_found(seed):
    frame = scenarios.make("steadiness", seed)
    model = mc.MagmaClust(2, individual_params="cluster").fit(frame)
    assert adjusted_rand_score(truth(frame), labels(model)) > 0.75


def test_spread_parts_one_of_two_clusters_that_differ_in_mean():
    rng, x, cluster = np.random.default_rng(0), np.arange(8.0), np.arange(180)[:, None] % 3
    y = 3 * x * (cluster == 0) + rng.normal(0, 1, (180, 1))
    y = y + rng.normal(size=y.shape) * np.where(cluster == 2, 1, 0.3)
    model = mc.MagmaClust(3, individual_params="cluster").fit(long_frame(x, y))
    assert adjusted_rand_score(cluster[:, 0], labels(model)) > 0.85


def test_moves_leave_frozen_parameters_alone():
    model = mc.MagmaClust(2, "rbf(lengthscale=2)", "rbf(lengthscale=0.1)")
    for kernel in (model.mean_kernel, model.individual_kernel):
        kernel.base_kernel.requires_grad_(False)
    model.fit(scenarios.make("rising"))
    close([value(model, role, "rbf.lengthscale")[0] for role in ("mean", "individual")], [2, 0.1])


def test_a_move_that_does_not_raise_the_bound_leaves_no_trace(parts, monkeypatch):
    def scramble(fit):
        with torch.no_grad():
            fit.processes.individual.kernel.raw_outputscale += 9
        fit.set_inducing(fit.inducing[:3])
        fit.set_memberships(fit.memberships.roll(1, 0))
        return True

    results = []
    for listed in ({}, {"scramble": scramble}):
        monkeypatch.setattr(moves, "MOVES", listed)
        results.append(mc.MagmaClust(2).fit(parts[0]).predict(*parts[1:]).to_frame())
    assert results[0].equals(results[1])


def test_the_manual_points_at_each_proposition():
    text = (ROOT / "docs" / "model.md").read_text()
    rows = re.findall(r"\| (Proposition \d\.\d).*\| `([\w/]+)\.py`: `([\w.]+)` \|", text)
    assert len(rows) == 6
    for name, path, function in rows:
        found = __import__(f"magmaclust_torch.{path.replace('/', '.')}", fromlist=["_"])
        for part in function.split("."):
            found = getattr(found, part)
        assert inspect.getdoc(found).startswith(name)


def test_the_mean_of_a_lone_member_follows_its_turns(shared):
    training = pd.read_csv(shared / "co2.csv").query("Role == 'train'")
    model = mc.MagmaClust(2).fit(training, n_init=1)
    close(model.state.counts, [128, 1], 0.01)
    assert bound(model) > -18_200  # Under a smooth mean it is -21,563.
