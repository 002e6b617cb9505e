"""What the data cannot tell is said to be unknown, and samples keep what the cohort has."""

import numpy as np
import pandas as pd
import pytest

import magmaclust_torch as mc

from ..support import close, long_frame

RISES = np.arange(40) % 2


def groups(size=40):
    rng, x, rises = np.random.default_rng(0), np.arange(5.0), np.arange(size)[:, None] % 2
    y = 10 + (2 * rises - 1) * (1.5 + 0.7 * x) + rng.normal(size=(size, 1))
    dose, age = rng.integers(0, 3, (size, 5)) * 1.0, rng.normal(50, 9, (size, 1))
    return long_frame(x, y + rng.normal(0, 0.7, dose.shape), rises=rises, dose=dose, age=age)


def model(count=2, **options):
    return mc.MagmaClust(count, individual_kernel="constant", **options)


@pytest.mark.parametrize(
    ("options", "column", "unknown"),
    [
        ({"cluster_effects": "x + age"}, "dose * rises", [("x", 0)]),
        ({"effects": "x + age", "cluster_effects": "x"}, "dose * rises", [("x", -1), ("x", 0)]),
        ({"effects": "x + age"}, "1900 + rises", [("x", -1)]),
        ({"effects": "x + age"}, "2 * Input", [("x", -1)]),
        ({"effects": "x + age"}, "Input > 2", [("x", -1)]),
        ({"effects": "x + age"}, "age + rises", [("x", -1), ("age", -1)]),
    ],
)
def test_an_effect_that_the_curves_can_absorb_has_no_number(options, column, unknown):
    data = groups().eval(f"x = {column}")
    with pytest.warns(UserWarning, match="The effect of 'x'.* is unknown"):
        fitted = model(**options).fit(data, init=RISES)
    with pytest.warns(UserWarning, match="is unknown"):
        again = fitted.coefficients(data)
    for table in (fitted.coefficients(), again):
        rows = table[table["note"] != ""]
        assert list(zip(rows["term"], rows["cluster"].fillna(-1), strict=True)) == unknown
        assert rows["estimate"].isna().all()
        assert (rows["upper"] == np.inf).all()
        assert np.isfinite(table.loc[table["note"] == "", "se"]).all()
    if "age" not in column:
        seen = data.groupby(["rises", "Input"])["Output"].mean()
        close(fitted.mean_bands(data, np.arange(5.0))["Mean"] - seen.to_numpy(), 0, 0.4)


def test_the_inputs_own_slope_has_a_number_only_if_the_mean_process_leaves_it():
    data = groups()
    row = model(effects="Input").fit(data).coefficients().iloc[0]
    assert (row["se"], row["note"]) == (np.inf, "part of the clusters' curves")
    row = (
        model(1, mean_kernel="linear", effects="Input")
        .fit(data.query("rises == 1"))
        .coefficients()
        .iloc[0]
    )
    assert 0.5 < row["lower"] < 0.7 < row["upper"] < 0.9


def test_bootstrap_samples_survive_rare_categories_and_labels():
    data = groups().eval("smoker = ID == 1").assign(site=lambda d: np.where(d["ID"] == 2, "b", "a"))
    data["known"] = data["ID"].map({1: "falling", 2: "rising"}).fillna(" ")
    fitted = model(effects="smoker + site", membership="site", labels="known").fit(data)
    assert fitted.memberships().idxmax(axis=1).tolist() == RISES.tolist()
    assert (fitted.diagnostics(data, n_resamples=4).clusters["stability"] == 1).all()


def test_the_samples_of_both_searches_survive_a_rare_category():
    data = groups(800)
    data["site"] = np.where(data["ID"] == data.loc[data["Output"].idxmax(), "ID"], "b", "a")
    fixed = {"individual_kernel": "constant", "effects": "site", "likelihood": None}
    fixed |= {"transform": None, "mean_kernel": "rbf", "individual_params": "shared"}
    counted = mc.select_n_clusters(data, [1, 2, 3], **fixed)
    forecasting = mc.select_model(data, candidates=[{"n_clusters": 2}], **fixed)
    for result in (counted, forecasting):
        assert result.best.n_clusters == 2
        assert result.best.coefficients()["term"][0] == "site[T.b]"


def test_weights_never_count_as_heads():
    data = groups().eval("w = 1 + 5 * (ID > 30)")
    whole = model(weights="w").fit(data)
    grown = model(weights="w").fit(data.query("ID <= 30"))
    stepped, batched = (model(weights="w").fit(data.query("ID <= 30")) for _ in range(2))
    grown.partial_fit(data.query("ID > 30"))
    stepped.e_step(data)
    batched.partial_fit(data.query("ID > 30"), n_total=40).e_step(data.query("ID > 25"), n_total=40)
    for fitted in (grown, stepped, batched):
        assert "in 40 individuals" in fitted.summary()
        close(fitted.coefficients(data)["se"][0], whole.coefficients()["se"][0], 0.02)


def test_a_cluster_of_light_members_is_neither_empty_nor_tiny():
    data = groups().eval("w = 1 + 200 * rises")
    fitted = model(weights="w").fit(data, init=RISES)
    assert "Nobody" not in fitted.summary()
    assert fitted.diagnostics(data).clusters["size"].tolist() == [20, 20]


def test_one_cluster_is_not_said_to_depend_on_anything():
    text = model(1, membership="age", cluster_effects="dose").fit(groups()).summary()
    assert "chance of each cluster" not in " ".join(text.split())
    assert "values are shifted by dose" in " ".join(text.split())


def test_any_cluster_may_be_the_reference(tmp_path):
    data = groups(60)
    third = pd.Series(np.where(np.arange(60) < 20, 2, np.arange(60) % 2), range(1, 61))
    data["Output"] += 15 * (data["ID"] <= 20)
    model(3, membership="age").fit(data, init=third).save(tmp_path / "model.pt")
    table = mc.load(tmp_path / "model.pt").coefficients(reference=1).query("part == 'membership'")
    swapped = model(3, membership="age").fit(data, init=third.map({0: 1, 1: 0, 2: 2}))
    assert table["cluster"].tolist() == [0, 0, 2, 2]
    numbers = ["estimate", "se", "lower", "upper"]
    close(table[numbers], swapped.coefficients()[numbers][:4], 0.02)
    with pytest.raises(ValueError, match="`reference` must be a cluster, from 0 to 2, not 3"):
        swapped.coefficients(reference=3)


def test_only_logarithms_of_ratios_are_exponentiated():
    data = groups()
    data["n"] = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * data["dose"]))
    fitted = model(likelihood=[None, "poisson"], membership="age", effects="dose")
    fitted.fit(mc.Cohort.from_frame(data, output=["Output", "n"]))
    plain, ratios = fitted.coefficients(), fitted.coefficients(exponentiate=True)
    assert ratios["scale"][:5].tolist() == ["odds", "odds ratio", "latent", "rate ratio", "share"]
    ends, rows = ["estimate", "lower", "upper"], [0, 1, 3]
    close(ratios.loc[rows, ends], np.exp(plain.loc[rows, ends]))
    close(ratios.loc[rows, "se"], (plain["se"] * ratios["estimate"])[rows])
    close(ratios.drop(index=rows)[ends], plain.drop(index=rows)[ends])
