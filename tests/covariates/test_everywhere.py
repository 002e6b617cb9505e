"""Covariates through every way in and out, and what is refused."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from torch.utils.data import DataLoader

import magmaclust_torch as mc
from benchmarks import trials
from magmaclust_torch.cli.main import main

from ..support import as_strangers, close


def estimates(model, part, data=None):
    table = model.coefficients(data)
    return table[table["part"] == part]["estimate"].to_numpy()


@as_strangers
def test_someone_not_yet_measured_is_forecast_from_their_covariates(model):
    at = pd.DataFrame({"ID": [1, 2], "Input": 4.0, "age": [30, 80], "sex": ["f", "m"], "dose": 0.0})
    odds = np.array([[1, 30, 0], [1, 80, 1]]) @ estimates(model, "membership")
    close(model.predict(None, at).probabilities[:, 1], expit(odds))
    low, high = (model.predict(None, at.assign(dose=dose)).cluster_means for dose in (0.0, 2.0))
    close((high - low)[:, 0], 2 * estimates(model, "cluster_effects"))


def test_constant_covariates_are_carried_over_and_others_are_asked_for(model, trial):
    observed, later = trial.query("Input < 3 and ID < 5"), trial.query("Input >= 3 and ID < 5")
    whole = model.predict(observed, later)
    close(model.predict(observed, later[["ID", "Input", "dose"]]).mean, whole.mean, 1e-12)
    close(whole.distribution(2).mean, whole.mean[2:4])
    with pytest.raises(ValueError, match="'dose' varies in time.*individual 1.*`at` as a table"):
        model.predict(observed, [3.0, 4.0])


def test_tensors_files_and_saved_models_agree_with_the_frame(model, trial, tmp_path):
    expected = model.log_prob(trial)
    x, y, dose = (
        torch.tensor(trial[n].to_numpy()).view(200, 5) for n in ("Input", "Output", "dose")
    )
    fixed = {"age": trial["age"][::5], "sex": trial["sex"][::5].tolist(), "dose": dose}
    trial.to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False)
    for cohort in (
        mc.Cohort.from_padded(x, y, x < 9, covariates=fixed),
        mc.Cohort.from_tensors(x.ravel(), y.ravel(), trial["ID"], covariates=trial[list(fixed)]),
        mc.read_cohort(tmp_path / "trial.csv"),
        mc.collate([trial[:500], trial[500:]]),
    ):
        close(model.log_prob(cohort), expected)
    model.save(tmp_path / "model.pt")
    fresh = mc.MagmaClust(2, **trials.OPTIONS)
    fresh.load_state_dict(model.state_dict())
    for other in (mc.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model)), fresh):
        close(other.log_prob(trial), expected, 0)
        assert other.coefficients().equals(model.coefficients())


def test_splines_and_categories_are_the_same_for_new_rows(trial, tmp_path):
    frame = trial[:300].rename(columns={"dose": "a dose"})
    terms = (
        "bs(`a dose`, df=4) + cr(age, df=2) + poly(Input, 2):C(sex, Treatment('m')) + I(age > 50)"
    )
    mc.MagmaClust(1, individual_kernel="constant", effects=terms).fit(frame).save(tmp_path / "m.pt")
    loaded = mc.load(tmp_path / "m.pt")
    close(loaded.log_prob(frame[:5]), loaded.log_prob(frame)[:1])
    assert loaded.log_prob(frame[:5].assign(**{"a dose": 9.0})).isfinite()


def test_units_and_the_order_of_rows_change_nothing(model, trial):
    other = (
        trial.eval("Output = 1000 * Output")
        .eval("age = age / 100 + 7")
        .sample(frac=1, random_state=0)
    )
    fitted = mc.MagmaClust(2, **trials.OPTIONS).fit(other)
    close(estimates(fitted, "cluster_effects") / 1000, estimates(model, "cluster_effects"), 1e-3)
    close(estimates(fitted, "membership")[1] / 100, estimates(model, "membership")[1], 1e-3)


@pytest.mark.parametrize("way", ["partial_fit", "gradients"])
def test_mini_batches_come_near_the_full_fit(model, trial, way):
    torch.manual_seed(0)
    own = mc.MagmaClust(2, **trials.OPTIONS).prepare(trial, init=model.memberships())
    optimizer = torch.optim.Adam(own.parameters(), lr=0.12)
    for _ in range(4 if way == "partial_fit" else 12):
        for batch in DataLoader(mc.CohortDataset(trial), 50, shuffle=True, collate_fn=mc.collate):
            if way == "partial_fit":
                own.partial_fit(batch, n_total=200)
            else:
                optimizer.zero_grad()
                (-own.e_step(batch, n_total=200).elbo(batch, n_total=200)).backward()
                optimizer.step()
    assert (model.log_prob(trial) - own.log_prob(trial)).sum() < 0.02 * len(trial)
    close(estimates(own, "cluster_effects", trial), estimates(model, "cluster_effects"), 0.15)


def test_a_step_outdates_the_standard_errors(model, trial):
    with pytest.raises(ValueError, match="Pass the training data"):
        copy.deepcopy(model).partial_fit(trial[:100], n_total=200).coefficients()
    close(model.coefficients(trial)["se"][:7], model.coefficients()["se"][:7], 0.02)


@pytest.mark.slow
def test_both_searches_and_the_commands_take_them(trial, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fixed = {
        "mean_kernel": "rbf",
        "individual_params": "shared",
        "transform": None,
        "likelihood": None,
    }
    counted = mc.select_n_clusters(trial, range(1, 4), **fixed, **trials.OPTIONS)
    forecasting = mc.select_model(trial, candidates={"n_clusters": [1, 2]}, **trials.OPTIONS)
    for result in (counted, forecasting):
        assert len(estimates(result.best, "cluster_effects")) == 2
    trial.to_csv("trial.csv", index=False)
    flags = [
        "--membership",
        "age + sex",
        "--cluster-effects",
        "dose",
        "--individual-kernel",
        "constant",
    ]
    assert (
        main(["fit", "trial.csv", "--clusters", "2", "--out", "a", "--effects", "sex", *flags]) == 0
    )
    close(
        pd.read_csv("a/coefficients.csv")["estimate"][:6],
        counted.best.coefficients()["estimate"][:6],
        0.01,
    )
    assert "odds ratio" in (tmp_path / "a" / "report.html").read_text()
    assert main(["predict", "a/model.pt", "trial.csv", "--at", "trial.csv", "--out", "f.csv"]) == 0
    close(pd.read_csv("f.csv")["Mean"], counted.best.predict(trial, trial).mean, 0.01)


def test_the_pictures_show_the_table(model, trial):
    odds, shifts = mc.plot.coefficients(model).child_axes
    close([line.get_xdata()[0] for line in odds.lines[1:4:2]], estimates(model, "membership")[1:])
    assert [t.get_text() for t in shifts.get_yticklabels()][-1] == "dose, cluster 1"
    first, second, _ = mc.plot.membership(model, trial, "age").lines
    close(first.get_ydata() + second.get_ydata(), 1)
    assert np.sign(np.diff(second.get_ydata())).mean() == np.sign(estimates(model, "membership")[1])
    assert len(mc.plot.membership(model, trial, "sex").patches) == 4
    with pytest.raises(ValueError, match=r"Choose from \['age', 'sex'\]"):
        mc.plot.membership(model, trial, "dose")
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"effects": "dose"}, {"dose": np.nan}, "'dose' is missing for individual 2. Fill"),
        ({"membership": "age"}, {"age": 1.0}, "'age' changes within individual 2.*first values"),
        ({"effects": "weight"}, {}, "`effects` needs the column 'weight'.*'age'"),
        ({"effects": "dose + I(2 * dose)"}, {}, "'I.2 . dose.' is collinear with 'dose'"),
        ({"membership": "age + I(age - 1)"}, {}, "collinear with 'age'"),
        ({"effects": "I(age > 0)"}, {}, "the same for everybody"),
        ({"effects": "log(dose)"}, {}, "not finite for individual"),
        ({"effects": "dose"}, {"dose": "3 mg"}, "'3 mg', which is not a number, for individual 2"),
        ({"weights": "later"}, {}, "weight in column 'later' is -.*positive"),
        ({"labels": "age"}, {}, "only 2 clusters"),
    ],
)
def test_bad_covariates_are_named(trial, options, change, message):
    frame = trial[:100].astype({name: object for name, v in change.items() if isinstance(v, str)})
    for name, entry in change.items():
        frame.loc[7, name] = entry
    with pytest.raises(ValueError, match=message):
        mc.MagmaClust(2, **options).fit(frame)


def test_a_new_category_is_named(model, trial):
    with pytest.raises(ValueError, match=r"'sex' holds 'x' for individual 1.*\['f', 'm'\]"):
        model.memberships(trial[:5].assign(sex="x"))


@pytest.mark.parametrize(
    "formula",
    [
        "open('ran', 'w')",
        "{open('ran', 'w')}",
        "np.savetxt('ran', age)",
        "I(age.to_csv('ran'))",
        "I([open('ran', 'w') for _ in age])",
        "I(lambda: 1)",
        "C(sex, open('ran', 'w'))",
        "bs(age, df=open('ran', 'w'))",
        "I((sex == '`') + (open('ran', 'w') == '`'))",
        "I(age ** 9 ** 9 ** 9)",
        "I('a' * 99999999999)",
        "(age + sex) ** 99",
        "age - 1",
        "Output ~ age",
    ],
)
def test_a_formula_never_runs_code(model, formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="In the formula"):
        mc.MagmaClust(effects=formula)
    model.save("model.pt")
    content = torch.load("model.pt")
    content["options"]["effects"] = formula
    torch.save(content, "model.pt")
    with pytest.raises(ValueError, match="In the formula"):
        mc.load("model.pt")
    assert not (tmp_path / "ran").exists()
