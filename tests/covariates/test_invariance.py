"""No result depends on a column's origin, unit or name, nor on the reference level."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import magmaclust_torch as mc

from ..support import close, long_frame

# Each holds its lower terms, so the last coefficient of each keeps its meaning under any origin.
BASELINE = ["x", "arm", "arm * x", "x * z", "x + I(x**2)", "cr(x, df=2)", "arm * poly(z, 2)"]
IN_TIME = ["dose", "arm * dose", "arm * Input", "arm + arm:Input", "x + x:Input"]
IN_TIME += ["arm * cr(Input, df=2)", "arm + arm:Input + arm:I(Input**2)"]
LIKELIHOODS = [None, None, "poisson", "student", "bernoulli", "negative_binomial"]
NAMES = {"x": "body mass", "z": "class", "arm": "Treatment", "dose": "dose µg"}
STEP = 365.25  # Days for each unit of the input, and of z.


def cohort(rng, likelihood):
    size, t = (120, 7) if likelihood == "bernoulli" else (50, 5)
    x, z, level = rng.normal(size=(3, size, 1))
    arm, dose = np.arange(size)[:, None] % 2, rng.normal(size=(size, t))
    rises = rng.random((size, 1)) < expit(0.7 * x)
    g = (2 * rises - 1) * (0.6 + 0.25 * np.arange(t)) + 0.2 * (level + x + dose + arm)
    y = {
        "poisson": rng.poisson(np.exp(g + 2)),
        "negative_binomial": rng.poisson(np.exp(g + 2) * rng.gamma(8, 1 / 8, g.shape)),
        "bernoulli": 1 * (rng.random(g.shape) < expit(g)),
    }.get(likelihood, g + 0.3 * rng.standard_t(5, g.shape))
    columns = {"z": z, "arm": np.where(arm, "drug", "control"), "dose": dose}
    return long_frame(np.arange(t) * 1.0, y, **columns).assign(x=x.repeat(t)), rises[:, 0] * 1


def disguised(frame, is_dated):
    """The same cohort with years or dates, other units, other names and another reference."""
    start, days = pd.Timestamp("2015-03-01"), pd.Timedelta(days=STEP)
    return frame.assign(
        Input=start + days * frame["Input"] if is_dated else frame["Input"] + 2015,
        x=1960 + 8 * frame["x"],
        z=start + days * frame["z"],
        arm=pd.Categorical(frame["arm"], ["drug", "control"]),
        dose=frame["dose"] / 1000 + 1,
    ).rename(columns=NAMES)


def renamed(formula):
    return re.sub(r"\b(x|z|arm|dose)\b", lambda name: f"`{NAMES[name[0]]}`", formula)


@pytest.mark.parametrize("seed", range(12))
def test_origins_units_names_and_references_change_nothing(seed):
    rng, likelihood = np.random.default_rng(seed), LIKELIHOODS[seed % len(LIKELIHOODS)]
    frame, init = cohort(rng, likelihood)
    shift = ("effects", "cluster_effects")[seed // len(LIKELIHOODS)]
    formulas = {"membership": str(rng.choice(BASELINE)), shift: str(rng.choice(IN_TIME))}
    if shift == "cluster_effects":
        formulas["effects"] = str(rng.choice(["z", "cr(z, df=2)", "z + I(z**2)"]))
    other, results = disguised(frame, is_dated=seed % 3), []
    for data, spell in ((frame, str), (other, renamed)):
        options = {part: spell(formula) for part, formula in formulas.items()}
        model = mc.MagmaClust(2, "rbf", "constant", likelihood=likelihood, **options)
        table = model.fit(data, init=init).coefficients()
        last = (
            table[table["part"].isin(formulas)].groupby(["part", "cluster"], dropna=False).tail(1)
        )
        later = frame["Input"] >= 3
        forecast = model.predict(data[~later], data[later]).to_frame()
        bands = model.mean_bands(data, data["Input"].iloc[[0, 2, 4]])
        results.append(
            [
                abs(last["estimate"] / last["se"]),
                table.loc[table["part"] == "proportions", ["estimate", "lower", "upper"]],
                forecast[["Mean", "Var"]],
                bands[["Mean", "Lower", "Upper"]],
                model.memberships(),
            ]
        )
    for ours, theirs in zip(*results, strict=True):
        close(ours, theirs, 0.02)


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_lone_interaction_with_years_or_dates_is_the_difference_in_slope(is_dated):
    frame, init = cohort(np.random.default_rng(0), None)
    frame["Output"] += 0.3 * (frame["arm"] == "control") * frame["Input"]
    model = mc.MagmaClust(2, "rbf", "constant", effects="Treatment:Input")
    with pytest.warns(UserWarning, match="'Treatment' was added"):
        row = model.fit(disguised(frame, is_dated), init=init).coefficients().iloc[1]
    assert row["term"] == "Treatment[T.control]:Input"
    assert row["lower"] < 0.3 / (STEP if is_dated else 1) < row["upper"] < 1.5 * row["estimate"]
