"""Fisher scoring, where a variance has all but vanished."""

import numpy as np
import pytest

import magmaclust_torch as mc
from benchmarks.scenarios import make_overlapping
from magmaclust_torch.runtime.scoring import FisherScoring


@pytest.mark.parametrize("start", [1e-7, 1e-3, 30.0])
def test_a_variance_is_found_from_far_below_or_above(start):
    """Of 200 values with a mean square of 3, noise explains 1."""
    at = {}

    def evaluate(move):
        variance = at["variance"] = start * np.exp(move)
        total = 1 + variance
        return 100 * (np.log(total) + 3 / total).item(), 100 * (total - 3) * variance / total**2

    def information():
        return 100 * np.square(at["variance"] / (1 + at["variance"]))[None]

    move = FisherScoring(np.array([True])).step(evaluate, information, 20, 1e-3)
    assert start * np.exp(move.item()) == pytest.approx(2, rel=0.01)


def test_levels_come_back_after_the_first_clusters_have_taken_them():
    frame, options = make_overlapping("counts", 3)
    model = mc.MagmaClust(2, **options).fit(frame, n_init=1)
    assert model.individual_kernel.constant.item() == pytest.approx(0.4**2, rel=0.3)
