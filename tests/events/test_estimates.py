"""The joint model against other software, against the truth, and against direct integration."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp

import magmaclust_torch as mc
from benchmarks import joint_models
from magmaclust_torch.diagnostics.survival import Landmark, aalen_johansen
from magmaclust_torch.events.follow_up import FollowUp
from magmaclust_torch.model.base import processes_of

from ..support import close, long_frame


def test_it_agrees_with_jm(shared):
    table = joint_models.like_jm(shared / "events", "cd4").coefficients().set_index("term")
    for term, (estimate, se) in zip(
        ["association", "drug[T.ddI]"], joint_models.JM["cd4"][2], strict=True
    ):
        assert table.loc[term, "estimate"] == pytest.approx(estimate, abs=se / 2)
        assert table.loc[term, "se"] == pytest.approx(se, rel=0.15)
    assert table.loc["Input", "estimate"] == pytest.approx(-0.186, abs=0.008)


def test_without_an_association_it_agrees_with_coxs_partial_likelihood():
    data = joint_models.simulate(300, 2, True).eval("age = ID % 7")
    data["Event"] = data["Event"] == 1
    people = data.groupby("ID").first()
    x, (time, entry) = people[["arm", "age"]].to_numpy(), people[["Time", "Entry"]].to_numpy().T
    at_risk = (entry < time[:, None]) & (time[:, None] <= time)

    def loss(beta):
        return -(x @ beta - np.log(at_risk @ np.exp(x @ beta)))[people["Event"]].sum()

    cox = minimize(loss, [0, 0])
    event = mc.Event(entry="Entry", effects="arm + age", association=False)
    table = mc.MagmaClust(1, "trend", "trend", event=event).fit(data).coefficients()
    table = table.query("part == 'event'")
    assert table["term"].tolist() == ["arm", "age"]
    assert (np.abs(table["estimate"] - cox.x) < table["se"] / 5).all()
    np.testing.assert_allclose(table["se"], np.sqrt(cox.hess_inv.diagonal()), rtol=0.1)


@pytest.mark.parametrize("name", ["dropout", "delayed"])
def test_the_truth_is_recovered_and_late_means_are_not_the_survivors(name, request):
    data, model = request.getfixturevalue(name)
    table = model.coefficients().query("cause == 1").set_index("term")
    assert abs(table.loc["association", "estimate"] - 0.6) < 2.5 * table.loc["association", "se"]
    naive = mc.MagmaClust(2, "trend", "trend").fit(data)
    ours, theirs = (m.mean_processes([joint_models.END]).mean.mean() for m in (model, naive))
    assert ours > theirs + 0.1
    ratios = model.coefficients(reference=1, exponentiate=True).query("part == 'event'")
    assert set(ratios["scale"]) == {"hazard ratio"}
    against = ratios.query("term == 'baseline' and cause == 1")
    close(
        against[["cluster", "estimate"]].iloc[0].astype(float),
        [0, np.exp(-table["estimate"]["baseline"])],
    )


@torch.no_grad()
def simulated_hazards(model, person, observed, grid, count=40_000):
    """Return each cluster's log density, and hazards (K, draws, G, C) along curves on the grid."""
    processes, covariates = processes_of(model), processes_of(model).covariates
    times = torch.tensor(np.r_[observed["Input"], grid])
    means, n = model.mean_processes(times), len(observed)
    total = means.covariance_matrix + processes.individual.covariance(
        times[:, None], times[:, None]
    )
    rng, densities, hazards = np.random.default_rng(0), [], []
    traits = torch.tensor(covariates.coding.trait_matrix([person], person.index, "event"))
    curves = []
    for mean, joint in zip(means.mean.numpy(), total.numpy(), strict=True):
        seen = joint[:n, :n] + float(model.likelihood.noise) * np.eye(n)
        residual, gain = (
            observed["Output"].to_numpy() - mean[:n],
            np.linalg.solve(seen, joint[:n, n:]).T,
        )
        densities.append(
            -(residual @ np.linalg.solve(seen, residual) + np.linalg.slogdet(2 * np.pi * seen)[1])
            / 2
        )
        law = mean[n:] + gain @ residual, joint[n:, n:] - gain @ joint[:n, n:]
        curves.append(rng.multivariate_normal(*law, count, method="eigh", check_valid="ignore"))
    curves = torch.tensor(np.array(curves))[..., None]
    hazards = processes.hazard.log_hazard(torch.tensor(grid)[None], traits, curves).exp().numpy()
    return np.array(densities), hazards


@pytest.mark.parametrize("name", ["dropout", "delayed"])
def test_risks_and_densities_equal_direct_simulation(name, request):
    data, model = request.getfixturevalue(name)
    people = data.groupby("ID").first()
    chosen = people.query("Event == 1 and 3.5 < Time < 6" + " and Entry > 1" * (name == "delayed"))
    person = chosen.iloc[:1]
    rows = data[data["ID"] == person.index[0]].head(1)
    entry, step = person["Entry"].item(), 0.05
    grid = np.arange(step / 2, 7, step)
    density, hazards = simulated_hazards(model, person, rows, grid)
    prior = simulated_hazards(model, person, rows[:0], grid)[1]

    def survival(rates, time):
        return np.exp(-rates.sum(-1) @ (time - grid + step / 2).clip(0, step))

    weights = model.proportions.numpy() * np.exp(density) / survival(prior, entry).mean(1)
    alive = np.exp(-step * (hazards.sum(-1).cumsum(-1) - hazards.sum(-1) / 2))
    happened = (alive[..., None] * hazards * step)[:, :, grid > 3].sum(2).mean(1)
    expected = weights @ happened / (weights @ survival(hazards, 3).mean(1))
    risk = model.risk(rows, [7.0], since=3.0)
    close(risk["Risk"], expected, 0.01)
    assert ((risk["Lower"] < risk["Risk"]) & (risk["Risk"] < risk["Upper"])).all()

    time = person["Time"].item()
    likelihood = (survival(hazards, time) * hazards[:, :, int(time / step), 0]).mean(1)
    exact = logsumexp(np.log(weights * likelihood))
    assert float(model.log_prob(rows).detach()) == pytest.approx(exact, abs=0.06)


def test_units_origins_and_dates_change_no_risk(dropout):
    data, model = dropout
    start = pd.Timestamp("2020-01-01")
    moved = data.assign(Output=100 * data["Output"] + 7)
    for name in ("Input", "Time"):
        moved[name] = start + pd.to_timedelta(30 * data[name], "D")
    other = mc.MagmaClust(2, "trend", "trend", event=mc.Event(effects="arm")).fit(moved)
    early = data["Input"] < 2
    ours = other.risk(moved[early], [start + pd.Timedelta(days=180)])
    close(ours.iloc[:, -3:], model.risk(data[early], [6.0]).iloc[:, -3:], 2e-3)


@pytest.mark.slow
def test_each_output_has_its_association():
    data = joint_models.simulate(90, 3)
    rng = np.random.default_rng(0)
    data["Other"] = rng.normal(size=1000)[data["ID"]] + rng.normal(0, 0.5, len(data))
    cohort = mc.Cohort.from_frame(data, output=["Output", "Other"])
    model = mc.MagmaClust(1, "trend", "constant", n_latent=2, event=mc.Event()).fit(
        cohort, tol=1e-2
    )
    table = model.coefficients().set_index("term")
    assert table["lower"]["association [Output]"] > 0
    assert table["lower"]["association [Other]"] < 0 < table["upper"]["association [Other]"]
    assert len(model.risk(cohort, [8.0])) == 90


def test_the_estimates_without_a_model_are_those_worked_by_hand():
    follow_up = FollowUp(
        np.array([0, 0, 0, 0, 2.5]), np.arange(1.0, 6), np.array([0, -1, 1, 0, -1])
    )
    times, incidence = aalen_johansen(follow_up, 2)
    close(times, [1, 3, 4])
    close(incidence, [[1 / 4, 0], [1 / 4, 1 / 4], [1 / 2, 1 / 4]])
    cohort = mc.data.cohort.as_panel(long_frame(0.0, np.zeros((5, 1))))
    landmark = Landmark.of(cohort, follow_up, 0.5, 3.5)
    # The second is lost at 2, with two others still followed, who then count for 3 / 2 each.
    brier, auc = landmark.scores(np.array([0.8, 0.5, 0.3, 0.4]))
    close([brier, auc], [(0.2**2 + 1.5 * 0.7**2 + 1.5 * 0.4**2) / 4, 1 / 2.5])
