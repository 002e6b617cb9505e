"""What must hold for any cohort."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import magmaclust_torch as mc

from .support import SHARINGS, close, split

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")

seeds, sharings = st.integers(0, 10_000), st.sampled_from(SHARINGS)
grids = st.sampled_from([12, 60, None])


def cohort(seed, grid_size):
    return split(mc.simulate(20, 2, 8, seed=seed, grid_size=grid_size), 17, 5)


@given(
    seeds,
    sharings,
    grids,
    st.integers(1, 4),
    st.sampled_from(["rbf", "rbf + matern12", "varying(rq)"]),
)
def test_the_bound_never_decreases(seed, options, grid_size, n_clusters, kernel):
    training = cohort(seed, grid_size)[0]
    model = mc.MagmaClust(n_clusters, individual_kernel=kernel, **options).fit(
        training, tol=0, max_iter=8
    )
    bounds = model.history["elbo"].to_numpy()
    assert (np.diff(bounds) >= -1e-7).all()
    close(model.elbo(training), bounds[-1], 1e-7)


@given(seeds, sharings, grids)
def test_row_order_and_names_change_nothing(seed, options, grid_size):
    training, observed, targets = cohort(seed, grid_size)
    names = dict(enumerate(np.random.default_rng(seed).permutation([f"p{j}" for j in range(21)])))
    renamed = [part.assign(ID=part["ID"].map(names)) for part in (training, observed, targets)]
    first = mc.MagmaClust(2, **options).fit(training)
    second = mc.MagmaClust(2, **options).fit(renamed[0].sample(frac=1, random_state=seed))
    close(second.history["elbo"], first.history["elbo"])
    close(second.memberships().loc[first.memberships().index.map(names)], first.memberships(), 1e-4)
    close(
        second.predict(renamed[1][::-1], renamed[2]).mean,
        first.predict(observed, targets).mean,
        1e-4,
    )


@given(
    seeds,
    sharings,
    grids,
    st.sampled_from([(1e-3, 0), (86400, 1.7e9), (12, -40)]),
    st.sampled_from([(1e-6, 0), (1e6, 0), (1.8, 32)]),
)
def test_units_change_nothing_else(seed, options, grid_size, input_unit, output_unit):
    (a, b), (c, d) = input_unit, output_unit
    original = cohort(seed, grid_size)
    converted = [
        part.assign(Input=a * part["Input"] + b, Output=c * part["Output"] + d) for part in original
    ]
    first, second = (mc.MagmaClust(2, **options).fit(parts[0]) for parts in (original, converted))
    close(second.history["elbo"] + len(original[0]) * np.log(c), first.history["elbo"], 1e-5)
    close(second.memberships(), first.memberships(), 1e-3)
    ours, theirs = (
        first.predict(*original[1:]).to_frame(),
        second.predict(*converted[1:]).to_frame(),
    )
    columns = ["Mean", "Lower", "Upper"]
    close((theirs[columns] - d) / c, ours[columns], 1e-3)
    close(
        second.mean_processes([a * 5 + b]).variance / c**2, first.mean_processes([5]).variance, 1e-3
    )


def test_a_subsampled_start_is_as_indifferent_to_names_and_order():
    frame = mc.simulate(600, 3, 6, seed=1, grid_size=20)
    first = mc.MagmaClust().fit(frame)
    second = mc.MagmaClust().fit(frame.assign(ID=-frame["ID"]).sample(frac=1, random_state=0))
    close(second.memberships()[::-1], first.memberships(), 1e-5)


@given(seeds, sharings)
def test_a_seed_fixes_the_result_and_global_generators_are_left_alone(seed, options):
    def states():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            random.getstate(),
        )

    before = states()
    training, observed, targets = cohort(seed, 30)
    model = mc.MagmaClust(3, **options)
    first = model.fit(training, seed=seed).predict(observed, targets).to_frame()
    assert model.fit(training, seed=seed).predict(observed, targets).to_frame().equals(first)
    assert states() == before
