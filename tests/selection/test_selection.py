import gpytorch
import numpy as np
import pytest

import magmaclust_torch as mc
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.selection.folds import make_folds

from ..support import labels, long_frame


@pytest.mark.parametrize("holdout", ["last", "random"])
def test_folds_keep_individuals_apart_and_score_each_once(holdout):
    frame = mc.simulate(21, n_points=10).drop(range(1, 10))
    folds = make_folds(as_panel(frame), holdout, 0)
    assert sorted(name for fold in folds for name in fold.targets.ids) == list(range(2, 22))
    for training, observed, targets in folds:
        assert sorted([*training.ids, *targets.ids]) == list(range(1, 22))
        assert set(observed.lengths) == {6}
        assert set(targets.lengths) == {4}
        assert not set(observed.y.tolist()) & set(targets.y.tolist())
        later = targets.x.view(-1, 4).amin(1) > observed.x.view(-1, 6).amax(1)
        assert bool(later.all()) == (holdout == "last")


def test_the_default_search_finds_clusters_and_a_rough_kernel():
    rng, x = np.random.default_rng(0), np.arange(12.0)
    walks = rng.normal(0, 0.5, (48, 12)).cumsum(1)
    result = mc.select_model(long_frame(x, walks + np.outer(np.arange(48) % 2, 4 * np.sin(x))))
    chosen = result.table.iloc[0]
    assert chosen["best"]
    assert chosen["n_clusters"] == result.best.n_clusters == 2
    found = labels(result.best)
    assert not set(found[::2]) & set(found[1::2])
    assert "matern" in chosen["individual_kernel"]
    assert len(result.best.memberships()) == 48
    pruned = result.table[result.table["status"] == "pruned"]
    assert len(pruned) > 3
    assert (pruned["folds"] < chosen["folds"]).all()
    alone = result.table[result.table["n_clusters"] == 1]
    assert "cluster" not in {*alone["mean_params"], *alone["individual_params"]}


def test_the_default_search_gives_unequal_individuals_their_own_parameters():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(32, 20)).cumsum(1) * rng.lognormal(0, 1.2, (32, 1))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    table = mc.select_model(
        long_frame(np.arange(20.0), walks), n_clusters=1, mean_kernel="rbf", likelihood=likelihood
    ).table
    assert table["individual_params"][0] == "integrated"
    assert set(table["status"]) == {"complete", "pruned"}
    assert set(table["n_clusters"]) == {1}


def test_poor_candidates_drop_out_early_whatever_their_order(parts):
    candidates = [{"n_clusters": 1}, {"n_clusters": 2}]
    first, second = (
        mc.select_model(parts[0], candidates=order).table.drop(columns="seconds")
        for order in (candidates, candidates[::-1])
    )
    assert first.equals(second)
    assert first["status"].tolist() == ["complete", "pruned"]


def test_given_candidates_ties_and_failures(parts, capsys):
    broken = gpytorch.kernels.RBFKernel(ard_num_dims=3)
    candidates = [{"n_clusters": 4}, {"mean_kernel": broken}, {"n_clusters": 2}, {"n_clusters": 1}]
    result = mc.select_model(parts[0], "random", candidates, progress=True)
    assert result.best.n_clusters == 2
    assert result.table["status"].str.contains("failed: ValueError: `mean_kernel`").sum() == 1
    assert "4/4" in capsys.readouterr().err
    grid = mc.select_model(parts[0], candidates={"n_clusters": [1, 2], "mean_kernel": "rq"})
    assert sorted(grid.table["n_clusters"]) == [1, 2]
    for bad, message in (
        ([{"mean_kernel": broken}], "Every candidate failed"),
        ([{"clusters": 2}], "'clusters'"),
        ([], "must be dicts"),
    ):
        with pytest.raises(ValueError, match=message):
            mc.select_model(parts[0], candidates=bad)
