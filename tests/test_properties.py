"""What must hold for any cohort."""

import random

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import magmaclust_torch as mc
from benchmarks import families

from .support import INTEGRATED, SHARINGS, close, split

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
@pytest.mark.slow
def test_the_bound_never_decreases(seed, options, grid_size, n_clusters, kernel):
    training = cohort(seed, grid_size)[0]
    model = mc.MagmaClust(n_clusters, individual_kernel=kernel, **options).fit(
        training, tol=0, max_iter=5
    )
    bounds = model.history["elbo"].to_numpy()
    assert (np.diff(bounds) >= -1e-7).all()
    close(model.elbo(training), bounds[-1], 1e-7)


@given(seeds, sharings, grids)
@pytest.mark.slow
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
@pytest.mark.slow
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
@pytest.mark.slow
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


@st.composite
def any_model(draw):
    """Draw the name of a family, and options that go with it."""
    name = draw(st.sampled_from(list(families.FAMILIES)))
    options = families.FAMILIES[name][0] | draw(st.sampled_from([*SHARINGS, INTEGRATED]))
    choices = {
        "n_clusters": [2, 1, 3],
        "individual_kernel": ["rbf", "constant", "trend + matern12", "shapes(rank=2)"],
        "mean_kernel": ["rbf", "matern32", "warped(rbf)"],
        "inducing": ["auto", 7],
        "membership": [None, "age"],
        "effects": [None, "dose", "arm * dose"],
        "cluster_effects": [None, None, "age"],
        "weights": [None, "weight"],
        "event": [mc.Event(entry="Entry", effects="arm"), None, mc.Event()],
    }
    options |= {key: draw(st.sampled_from(values)) for key, values in choices.items()}
    is_additive = options.get("likelihood") in (None, "student")
    if is_additive and options["individual_params"] in ("shared", "cluster"):
        options["individual_scale"] = draw(st.booleans())
    return name, options


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(phases=[Phase.generate])
@given(seeds, any_model())
@pytest.mark.slow
def test_any_combination_of_options(tmp_path_factory, seed, drawn):
    (name, options), rng = drawn, np.random.default_rng(seed)
    data = families.simulate(name, 23, 5, seed=seed).assign(dose=rng.integers(0, 3, 115))
    data = data.eval("age = 40 + ID % 7").eval("arm = ID % 3 > 0").eval("weight = 1 + ID % 2")
    times = data.groupby("ID")["Input"]
    data = data.assign(Entry=times.transform("min") - 0.1, Time=times.transform("max") + 0.5)
    training, observed, targets = split(data.eval("Event = ID % 4 % 3"), 20, 3)
    model = mc.MagmaClust(**options).fit(training, n_init=1, max_iter=3)

    # The bound rises, is the one that `elbo` gives, and has gradients.
    bounds = model.history["elbo"].to_numpy()
    # At the end, an effect that the data cannot tell from the curves is set to zero, at a cost.
    is_pinned = model.converged and options["cluster_effects"] and "note" in model.coefficients()
    assert (np.diff(bounds[:-1] if is_pinned else bounds) > -0.05).all()
    (bound := model.elbo(training.sample(frac=1, random_state=seed))).backward()
    # `elbo` finds the sites anew, and Student's have several optima.
    assert bounds[-1] - (1.5 if "student" in name else 0.05) < bound.item() < bounds[-1] + 2
    assert all(p.grad is None or p.grad.isfinite().all() for p in model.parameters())
    assert model.e_step(training).elbo(training).item() > bound.item() - 0.05

    # Forecasts are distributions, and nobody's depends on the others in the call.
    prediction = model.predict(observed, targets)
    table = prediction.to_frame()
    assert np.isfinite(table[["Mean", "Var", "Lower", "Upper"]]).all(axis=None)
    assert (table["Var"] > 0).all()
    assert (table["Lower"] <= table["Upper"]).all()
    close(prediction.probabilities.sum(1), 1)
    assert np.isfinite(mc.evaluate(prediction, targets)[["nlpd", "crps"]]).all(axis=None)
    alone = model.predict(observed.query("ID == 21"), targets.query("ID == 21"))
    close(alone.mean, prediction.mean[:2], 2e-3)

    if options["event"]:
        risks = model.risk(observed, targets)
        assert risks.eval("0 <= Lower <= Risk <= Upper <= 1 + 1e-9").all()

    model.save(path := tmp_path_factory.mktemp("models") / "model.pt")
    close(mc.load(path).predict(observed, targets).mean, prediction.mean)
