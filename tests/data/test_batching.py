import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import magmaclust_torch as mc
from magmaclust_torch.data.batching import make_chunks
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.data.grid import pool, thin


@given(st.integers(0, 100), st.sampled_from([1, 500, 10**6]), st.booleans())
def test_chunks_hold_every_observation_once(seed, capacity, share):
    common = mc.simulate(300, n_points=12, common_grid=True, seed=seed)
    frame = pd.concat([common[:3000], common[3000:].sample(frac=0.6, random_state=seed)])
    cohort, found = as_panel(frame), []
    for chunk in make_chunks(cohort, capacity, share):
        for p, s in (chunk.members < len(cohort)).nonzero().tolist():
            keep = slice(None) if chunk.mask is None else chunk.mask[p]
            pairs = zip(chunk.x[p, keep, 0].tolist(), chunk.y[p, s, keep].tolist(), strict=True)
            found += [(cohort.ids[chunk.members[p, s].item()], *pair) for pair in pairs]
    assert sorted(found) == sorted(
        frame[["ID", "Input", "Output"]].itertuples(index=False, name=None)
    )


def test_a_common_grid_needs_one_matrix():
    (chunk,) = make_chunks(as_panel(mc.simulate(500, common_grid=True)), 10**6, True)
    assert chunk.y.shape == (1, 500, 30)


def test_one_long_individual_does_not_pad_the_rest():
    short = mc.simulate(5000, n_points=5, grid_size=None)
    long = mc.simulate(1, n_points=2000, grid_size=None).assign(ID=0)
    chunks = make_chunks(as_panel(pd.concat([short, long])), 400_000, True)
    assert sum(chunk.n_entries for chunk in chunks) == 2000**2 + 5000 * 5**2


@pytest.mark.parametrize("n_axes", [1, 2, 5])
def test_thinning_does_not_depend_on_how_the_points_are_shared(n_axes):
    points = np.random.default_rng(0).lognormal(size=(3000, n_axes))
    box = (points.min(0), points.max(0), 100)
    whole = thin(pool(points)[0], *box)
    pieces = [thin(pool(piece)[0], *box) for piece in np.split(points, [200, 1700])]
    assert 50 <= len(whole) <= 100
    np.testing.assert_array_equal(thin(pool(np.concatenate(pieces))[0], *box), whole)
