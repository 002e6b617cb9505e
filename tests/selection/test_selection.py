import copy

import gpytorch
import numpy as np
import pytest

import magmaclust_torch as mc
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.selection.candidate_grid import CandidateGrid
from magmaclust_torch.selection.folds import cross_validate, make_folds
from magmaclust_torch.selection.observation_models import values_of

from ..support import close, labels, long_frame, split


@pytest.mark.parametrize("holdout", ["last", "random"])
def test_folds_keep_individuals_apart_and_score_each_once(holdout):
    frame = mc.simulate(21, n_points=10).drop(range(1, 10))
    folds = make_folds(as_panel(frame), holdout, 0)
    assert sorted(name for fold in folds for name in fold.targets.ids) == list(range(2, 22))
    for held_out, observed, targets in folds:
        assert (np.flatnonzero(held_out) + 1).tolist() == list(targets.ids)
        assert set(observed.lengths) == {6}
        assert set(targets.lengths) == {4}
        assert not set(observed.y.tolist()) & set(targets.y.tolist())
        later = targets.x.view(-1, 4).amin(1) > observed.x.view(-1, 6).amax(1)
        assert bool(later.all()) == (holdout == "last")


def test_a_fold_is_forecast_as_by_a_model_that_never_had_it(fitted, parts):
    cohort = as_panel(parts[0])
    held_out, observed, targets = (folds := make_folds(cohort, "last", 0))[0]
    rest = copy.deepcopy(fitted).requires_grad_(False)
    rest.fit(cohort.individuals(np.flatnonzero(~held_out)), init=fitted.memberships())
    found = cross_validate(fitted, cohort, folds)[0]
    close(found.mean, rest.predict(observed, targets).mean, 0.01)
    assert abs(found.mean - fitted.predict(observed, targets).mean).max() > 0.1


@pytest.mark.slow
def test_the_default_search_finds_clusters_and_a_rough_kernel():
    rng, x = np.random.default_rng(0), np.arange(12.0)
    walks = rng.normal(0, 0.5, (248, 12)).cumsum(1) + np.outer(np.arange(248) % 2, 4 * np.sin(x))
    training, *new = split(long_frame(x, walks), 48, 8)
    result = mc.select_model(training)
    chosen = result.table.iloc[0]
    assert chosen["best"]
    assert chosen["n_clusters"] == result.best.n_clusters > 1
    found = labels(result.best)
    assert not set(found[::2]) & set(found[1::2])
    assert "matern" in chosen["individual_kernel"]
    assert set(result.table["status"]) == {"complete"}
    assert result.table["weight"].sum() == pytest.approx(1)
    scores = mc.evaluate(result.predict(*new), new[1]).mean()
    assert scores["crps"] < 1.15 * np.mean(0.5 * np.sqrt(np.arange(1, 5) / np.pi))  # The ideal.
    assert 0.92 < scores["coverage"] < 0.99


def test_amounts_are_never_forecast_below_zero_and_counts_are_tried():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(0.5, 1, (40, 1)), (40, 5))
    result = mc.select_model(
        frame := long_frame(np.arange(5.0), counts), n_clusters=1, individual_kernel="constant"
    )
    assert "negative_binomial" in set(result.table["likelihood"])
    for own in (result, result.best):
        assert own.predict(frame, [5.0]).to_frame(0.999)["Lower"].min() == 0


@pytest.mark.parametrize(
    "fixed",
    [
        {"likelihood": "poisson"},
        {"likelihood": gpytorch.likelihoods.GaussianLikelihood()},
        {"individual_params": "integrated"},
        {"transform": "log"},
        {"prior_mean": 3.0},
        {"limits": (0, 50)},
    ],
    ids=lambda fixed: next(iter(fixed)),
)
def test_every_default_candidate_goes_with_what_is_fixed(fixed):
    cohort = as_panel(long_frame(np.arange(5.0), np.random.default_rng(0).poisson(3, (30, 5)) + 1))
    for options in CandidateGrid(cohort, values_of(cohort), fixed).first():
        assert options | fixed == options
        assert "not fitted" in repr(mc.MagmaClust(**options))


def test_a_large_cohort_is_compared_on_a_sample_and_then_fitted_whole():
    frame = mc.simulate(500, 2, 10)
    options = {"n_clusters": 2, "individual_params": "cluster", "individual_scale": True}
    best = mc.select_model(frame, candidates=[options]).best
    assert len(best.memberships()) == 500
    assert best.converged
    assert best.vbic() > mc.MagmaClust(**options).fit(frame).vbic() - 0.005 * len(frame)


def test_given_candidates_ties_and_failures(parts, capsys):
    broken = gpytorch.kernels.RBFKernel(ard_num_dims=3)
    candidates = [{"n_clusters": 4}, {"mean_kernel": broken}, {"n_clusters": 2}, {"n_clusters": 1}]
    result = mc.select_model(parts[0], "random", candidates, progress=True)
    assert result.best.n_clusters == 2
    assert result.table["status"].str.contains("failed: ValueError: `mean_kernel`").sum() == 1
    assert "finished; models: 4 in" in capsys.readouterr().err
    grid = mc.select_model(parts[0], candidates={"n_clusters": [1, 2], "mean_kernel": "rq"})
    assert sorted(grid.table["n_clusters"]) == [1, 2]
    for bad, message in (
        ([{"mean_kernel": broken}], "Every candidate failed"),
        ([{"clusters": 2}], "'clusters'"),
        ([], "must be dicts"),
    ):
        with pytest.raises(ValueError, match=message):
            mc.select_model(parts[0], candidates=bad)


def test_an_output_that_hardly_moves_does_not_outweigh_the_others():
    data = mc.simulate(24, n_points=10, seed=1)
    rng, late = np.random.default_rng(0), data.groupby("ID").cumcount() >= 8
    # A weight that is copied from visit to visit, with a rare new weighing.
    data["weight"] = rng.normal(80, 15, 25)[data["ID"]] + 3.0 * (late & (data["ID"] % 8 == 0))
    cohort = mc.Cohort.from_frame(data, output=["Output", "weight"])
    candidates = [{"n_clusters": 1, "individual_kernel": k} for k in ("constant", "constant + rbf")]
    scores = mc.select_model(cohort, candidates=candidates, n_jobs=1).table["crps"]
    # In standard deviations, where a forecast that knows nothing has 0.56.
    assert scores.between(0.02, 0.56).all()
