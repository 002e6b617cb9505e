"""A formula means what it says, in training and at prediction alike."""

import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc

from ..support import as_strangers, close, long_frame


@pytest.fixture(scope="module")
def data():
    rng, x = np.random.default_rng(0), np.arange(5.0)
    age, bmi, level = rng.normal([[[60]], [[30]], [[0]]], [[[10]], [[4]], [[0.5]]], (3, 30, 1))
    drug, dose = np.arange(30)[:, None] % 2, rng.uniform(1, 3, (30, 5))
    y = x * (1 + 0.5 * drug) + 0.1 * age + level + rng.normal(0, 0.3, dose.shape)
    return long_frame(x, y, age=age, bmi=bmi, arm=np.where(drug, "drug", "control"), dose=dose)


def fit(data, formula, **options):
    return mc.MagmaClust(1, individual_kernel="constant", effects=formula, **options).fit(data)


def effects(data, formula):
    return fit(data, formula).coefficients().query("part == 'effects'").set_index("term")


@pytest.mark.parametrize(
    "formula",
    [
        "I(center(age) * center(age))",
        "scale(age):scale(bmi) + poly(center(dose), 2)",
        "cr(log(age), df=2) * arm + bs(dose, 3, 2)",
        "I((arm == 'drug') * scale(Input))",
    ],
)
@as_strangers
def test_one_row_is_forecast_as_it_is_among_others(data, formula):
    model, at = fit(data, formula), data.drop(columns="Output")
    close(model.predict(None, at[7:8]).mean, model.predict(None, at).mean[7], 1e-9)


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (["CD4+", "CD4-"], "scale(`CD4+`) + log(`CD4-`)"),
        (["center", "scale"], "scale(center) + log(scale)"),
        (["class", "yield"], "scale(`class`) + log(yield)"),
        (["dose µg", "area m²"], "scale(`dose µg`) + log(`area m²`)"),
        (["body mass", "body mass index"], "scale(`body mass`) + log(`body mass index`)"),
        (["x1", "x0"], "scale(x1) + log(x0)"),
        (["it's", "a.b"], "scale(`it's`) + log(a.b)"),
    ],
)
def test_any_name_is_only_a_name(data, names, formula):
    table = effects(data.rename(columns=dict(zip(["age", "bmi"], names, strict=True))), formula)
    close(table["estimate"], effects(data, "scale(age) + log(bmi)")["estimate"], 1e-9)
    assert " + ".join(table.index) == formula


def test_comparisons_add_up_as_numbers(data):
    counted = data.assign(count=1 * (data["age"] > 60) + (data["bmi"] > 30))
    close(*(effects(counted, f)["estimate"] for f in ("I((age > 60) + (bmi > 30))", "count")))


def test_a_date_is_compared_with_its_spelling_and_must_stay_a_date(data):
    dated = data.assign(born=pd.Timestamp("2020-01-01") - pd.to_timedelta(365 * data["age"], "D"))
    later = dated.assign(later=dated["born"] > "1960-06-01")
    close(*(effects(later, f)["estimate"] for f in ("I(born > '1960-06-01')", "later")))
    with pytest.raises(ValueError, match="'born' holds numbers, but the model was fitted on dates"):
        fit(dated, "born").log_prob(dated.assign(born=1960))


@pytest.mark.parametrize(
    "formula", ["(a+b+c+d+e+f+g+h)**8", "(a+b+c+d)" + "*(e+f+g+h)" * 8, "((a+b+c)**4)**4"]
)
def test_a_formula_that_would_not_stop_expanding_is_refused(formula):
    with pytest.raises(ValueError, match="too much to expand"):
        mc.MagmaClust(effects=formula)


@pytest.mark.parametrize(
    "formula",
    ["arm:Input", "arm * Input", "arm * C(Input)", "cr(Input, df=2)", "I((arm == 'drug') * Input)"],
)
def test_the_typical_curve_holds_the_terms_of_the_input(data, formula):
    model, seen = fit(data, formula), data.groupby("Input")["Output"].mean()
    bands = model.mean_bands(data, [0.0, 2.0, 4.0])
    close(bands["Mean"] - seen[::2].to_numpy(), 0, 0.1)
    close(model.mean_processes([0.0, 2.0, 4.0]).mean[0], bands["Mean"])
    assert seen[1] < model.mean_processes([1.5]).mean < seen[2]


def test_a_lone_interaction_with_the_input_is_a_difference_in_slope(data):
    (row,) = effects(data, "age + arm:Input")[1:].itertuples()
    assert row.Index == "arm[T.drug]:Input"
    assert 0.35 < row.lower < 0.5 < row.upper < 0.6


def test_gradients_reach_the_input_inside_a_formula(data):
    x, y, ids = (torch.tensor(data[name].to_numpy()) for name in ("Input", "Output", "ID"))
    columns = {"arm": data["arm"]}
    model = fit(data, "arm * cr(Input, df=2) + arm:I(Input > 2)")

    def results(stretch):
        cohort = mc.Cohort.from_tensors(stretch * x, y, ids, covariates=columns)
        curve = model.mean_processes(stretch * x[:5], differentiable=True).mean
        return model.log_prob(cohort).sum(), model(None, cohort).mean.sum(), curve.sum()

    stretch = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(results, stretch, rtol=1e-4)


def test_a_value_on_the_first_row_serves_all_rows(data):
    first = data.assign(arm=data["arm"].where(data["Input"] == 0, ""))
    first["age"] = data["age"].where(data["Input"] == 0)
    model, later = fit(first, "age + arm:Input"), first["Input"] >= 3
    close(model.coefficients()["estimate"], fit(data, "age + arm:Input").coefficients()["estimate"])
    close(*(model.predict(own[~later], own[later]).mean for own in (first, data)))
    searched = mc.select_model(first, "random", [{"n_clusters": 1}], effects="age + arm:Input")
    assert searched.table["status"].tolist() == ["complete"]
    with pytest.warns(UserWarning, match="missing on the first row of individual 1.*fill the gaps"):
        fit(data.assign(age=data["age"].where(data["Input"] == 2)), "age")


def test_a_covariate_that_varied_in_training_is_never_filled_in(data):
    gaps = data[:5].assign(dose=[2.0, *[np.nan] * 4])
    with pytest.raises(ValueError, match="'dose' is missing for individual 1"):
        fit(data, "dose").log_prob(gaps)


def test_rows_of_one_visit_are_scored_against_their_own_forecasts(data):
    both = data.merge(pd.DataFrame({"when": ["pre", "post"]}), how="cross")
    both["Output"] += 10 * (both["when"] == "post") + np.random.default_rng(0).normal(size=300)
    later = both[both["Input"] > 1]
    made = fit(both, "when").predict(both[both["Input"] <= 1], later)
    errors = (made.mean.numpy() - later["Output"]) ** 2
    close(mc.evaluate(made, later[::-1])["mse"], errors.groupby(later["ID"]).mean())
    with pytest.raises(ValueError, match=r"differ in \['when'\]"):
        mc.evaluate(made, later.drop(columns="when"))
