"""Two real processes on loopback."""

import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc

from ..children import two_ranks
from ..support import close, truth
from .rank import (
    CASES,
    COVARIATES,
    EVENT,
    OUTCOMES,
    TOL,
    cohort,
    describe,
    followed,
    main,
    scores,
    trial,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return two_ranks(main, tmp_path_factory.mktemp("ranks"), (0, 7))


@pytest.mark.parametrize("index", range(len(CASES)))
def test_the_result_is_that_of_one_process(ranks, index):
    options, grid_size = CASES[index]
    frame = cohort(grid_size)
    expected = describe(mc.MagmaClust(2, **options).fit(frame, init=truth(frame), tol=TOL))
    for rank in ranks:
        for name in ("means", "elbo", "vbic"):
            close(rank[index][name], expected[name])
    close(pd.concat([rank[index]["memberships"] for rank in ranks]), expected["memberships"])


@pytest.mark.parametrize("index", range(len(OUTCOMES)))
def test_other_outcomes_give_the_result_of_one_process(ranks, index):
    expected = describe(
        mc.MagmaClust(2, **OUTCOMES[index]).fit(scores(), init=truth(scores()), tol=TOL)
    )
    for rank in ranks:
        for name in ("means", "elbo", "vbic"):
            close(rank["outcome", index][name], expected[name], 1e-5)
    close(ranks[0]["counts"]["means"], ranks[1]["counts"]["means"], 1e-12)


def test_covariates_give_the_result_of_one_process(ranks):
    expected = mc.MagmaClust(2, **COVARIATES).fit(trial(), init=truth(trial())).coefficients()
    for rank in ranks:
        close(*(table["estimate"][:11] for table in (rank["covariates"], expected)), 2e-3)
        # That of a spline in time depends on where the mean kernel stops along a flat ridge.
        close(*(table["se"][:11] for table in (rank["covariates"], expected)), 1e-2)


@pytest.mark.filterwarnings("ignore:The cause")
def test_an_event_gives_the_result_of_one_process(ranks):
    expected = mc.MagmaClust(1, **EVENT).fit(followed()).coefficients()
    for rank in ranks:
        close(*(table[["estimate", "se"]][:2] for table in (rank["event"], expected)), 2e-3)


def test_ranks_find_a_start_together(ranks):
    memberships = pd.concat([rank["own start"]["memberships"] for rank in ranks])
    assert adjusted_rand_score(truth(cohort(None, 600)), memberships.idxmax(axis=1)) > 0.9
    close(ranks[0]["own start"]["means"], ranks[1]["own start"]["means"], 1e-12)


def test_no_message_grows_with_the_cohort(ranks):
    assert ranks[0]["largest message", 1500] == ranks[0]["largest message", 100]


def test_trouble_on_one_rank_is_an_error_on_all(ranks):
    assert "not a number" in ranks[1]["bad data"]
    assert "max_iter" in ranks[1]["bad option"]
    assert "failed on rank 1" in ranks[0]["bad data"]
    assert "failed on rank 1" in ranks[0]["bad option"]
    assert "failed on rank 0" in ranks[1]["callback"]
    assert all("ranks disagree" in rank["other options"] for rank in ranks)
    assert "Lost contact" in ranks[0]["death"]
