"""An event goes through every way of fitting, asking, saving and drawing, and refuses bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc
from benchmarks import joint_models
from magmaclust_torch.cli.main import main

from ..support import close

MEASURED = ["ID", "Input", "Output", "arm"]
TRENDS = {"mean_kernel": "trend", "individual_kernel": "trend"}


def test_risks_follow_the_measurements_and_not_the_call(dropout):
    data, model = dropout
    early = data.query("Input <= 2 and Time > 2")[MEASURED]
    with pytest.warns(UserWarning, match="by 1.0 is 0"):
        risks = model.risk(early, [1.0, 4.0, 6.0]).pivot(index="ID", columns="Input", values="Risk")
    assert (risks[1.0] == 0).all()
    assert (risks[4.0] < risks[6.0]).all()
    one = early[early["ID"] == risks.index[3]]
    close(model.risk(one, [6.0])["Risk"], risks.iloc[3, 2:], 1e-8)
    worse = one.assign(Output=one["Output"] + 0.3 * one["Input"])
    assert model.risk(worse, [6.0])["Risk"].item() > risks.iloc[3, 2] + 0.02
    unmeasured = model.risk(None, pd.DataFrame({"ID": [0, 1], "Input": 4.0, "arm": [0, 1]}))
    assert unmeasured["Risk"].is_monotonic_increasing
    later = model.risk(early, [6.0], since=pd.Series(4.0, risks.index))
    assert (later["Risk"].to_numpy() < risks[6.0]).all()


def test_memberships_and_forecasts_use_the_event_and_survival(dropout):
    data, model = dropout
    close(model.memberships(data), model.memberships(), 0.02)
    one = pd.DataFrame({"ID": 0, "Input": [0.0], "Output": 0.0, "arm": 0})
    fates = one.assign(Time=1.0, Event=1), one, one.assign(Time=8.0, Event=0)
    means = [float(model.predict(rows, [6.0]).mean) for rows in fates]
    assert means[0] > means[1] > means[2] + 0.2


def test_risks_have_gradients_for_the_inputs_and_the_hazard(dropout):
    model, x = dropout[1], torch.arange(3.0, dtype=torch.float64)

    def risk(y):
        cohort = mc.Cohort.from_padded(x[None], y[None], x[None] < 9, covariates={"arm": [1]})
        return model.cumulative_incidence(cohort, [5.0])

    y = torch.tensor([0.1, 0.6, 0.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(risk, y, atol=1e-5)
    association = model.hazard.association
    assert torch.autograd.grad(risk(y).sum(), association)[0].abs().item() > 0


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "poisson", "effects": "arm * Input", "membership": "arm"},
        {"individual_params": "cluster", "transform": "learnt", "limits": (0, None)},
        {"individual_scale": True, "likelihood": "student", "weights": "w"},
        {"individual_params": "integrated", "individual_kernel": "constant"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The cause")
def test_any_other_option_goes_with_it(options):
    data = joint_models.simulate(50, 4, True).eval("w = 1 + ID % 2")
    data["Output"] = data["Output"].clip(0).round(0 if "effects" in options else 9)
    model = mc.MagmaClust(2, **TRENDS | options, event=mc.Event(entry="Entry"))
    with pytest.warns(Warning, match="converge"):
        model.fit(data, n_init=1, max_iter=2, tol=0)
    assert (model.history["elbo"].diff()[1:] > -0.05).all()
    risks = model.risk(data.query("Input < 3.5"), [7.0])
    assert risks.groupby("ID")["Risk"].sum().between(0, 1).all()
    assert model.hazard.association[0, 0] > 0


def test_it_is_saved_in_every_way(delayed, tmp_path):
    data, model = delayed
    model.save(tmp_path / "model.pt")
    blank = mc.MagmaClust(2, **TRENDS, event=mc.Event(entry="Entry", effects="arm"))
    blank.load_state_dict(model.state_dict())
    for other in (mc.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model)), blank):
        assert other.risk(data.head(9), [8.0]).equals(model.risk(data.head(9), [8.0]))
        assert other.coefficients().equals(model.coefficients())
    close(
        blank.float().risk(data.head(9), [8.0])["Risk"],
        model.risk(data.head(9), [8.0])["Risk"],
        1e-3,
    )


@pytest.mark.slow
def test_mini_batches_learn_the_association(dropout):
    data, whole = dropout
    model = mc.MagmaClust(2, **TRENDS, event=mc.Event(effects="arm")).prepare(data)
    optimiser, ids = torch.optim.Adam(model.parameters(), 0.1), data["ID"].unique()
    for step in range(45):
        batch = data[data["ID"].isin(ids[step % 3 :: 3])]
        optimiser.zero_grad()
        (-model.e_step(batch, n_total=120).elbo(batch, n_total=120)).backward()
        optimiser.step()
    early = data.query("Input <= 2")
    ours, theirs = (m.risk(early, [6.0])["Risk"] for m in (model, whole))
    assert np.abs(ours - theirs).mean() < 0.07
    model.partial_fit(data[data["ID"].isin(ids[:40])], n_total=120)
    assert np.abs(model.risk(early, [6.0])["Risk"] - theirs).mean() < 0.07


def test_both_searches_take_it(dropout):
    data, fixed = dropout[0], TRENDS | {"event": mc.Event(), "individual_params": "shared"}
    chosen = mc.select_n_clusters(data, [1, 2, 3], transform=None, likelihood=None, **fixed)
    assert chosen.best.n_clusters == 2
    assert chosen.risk(data.head(2), [5.0]).equals(chosen.best.risk(data.head(2), [5.0]))
    chosen = mc.select_model(data, candidates={"n_clusters": [1, 2]}, **fixed)
    parts = (weight * m.risk(data.head(2), [5.0])["Risk"] for m, weight in chosen.members)
    close(chosen.risk(data.head(2), [5.0])["Risk"], sum(parts))


def test_the_commands_and_the_report(dropout, tmp_path):
    data = dropout[0].assign(Event=dropout[0]["Event"].map({0: "Censored", 1: "relapse"}))
    data.to_csv(path := tmp_path / "data.csv", index=False)
    flags = "--clusters 1 --individual-kernel trend --event-time Time --event-status Event --quiet"
    assert main(["fit", str(path), "--out", str(tmp_path), *flags.split()]) == 0
    report = (tmp_path / "report.html").read_text()
    assert all(words in report for words in ("Brier score", "hazard ratio", "had none left"))
    (early := data.query("Input <= 1")[MEASURED]).to_csv(path, index=False)
    words = [str(tmp_path / "model.pt"), str(path), "--out", str(out := tmp_path / "risk.csv")]
    assert main(["risk", *words, "--at", "4,6", "--since", "2"]) == 0
    expected = mc.load(tmp_path / "model.pt").risk(early, [4.0, 6.0], 2)
    close(pd.read_csv(out)["Risk"], expected["Risk"])
    assert set(expected["Cause"]) == {"relapse"}


def test_the_pictures_show_the_model_beside_the_data(dropout, delayed):
    data, model = dropout
    (panel,) = mc.plot.survival(model, data).child_axes
    steps, curve = panel.lines[:2]
    x, y = steps.get_data()
    assert np.abs(np.interp(x, *curve.get_data()) - y).max() < 0.2
    assert len(mc.plot.survival(delayed[1], delayed[0]).child_axes) == 2
    one = data[data["ID"] == data["ID"][0]].head(2)
    line = mc.plot.risk(model, one, 7).child_axes[1].lines[0]
    close(line.get_ydata()[-1], model.risk(one, [7.0])["Risk"].item())
    foretold, seen = mc.plot.risk_calibration(model, data).lines[1].get_data()
    assert np.abs(np.subtract(foretold, seen)).max() < 0.2


def changed(data, **columns):
    rows = data["ID"] == data["ID"].unique()[5]
    return data.assign(**{name: data[name].mask(rows, value) for name, value in columns.items()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: changed(d, Time=-1), "individual 5 ends at -1.0, before its entry"),
        (lambda d: changed(d, Time=d["Input"] + 9), "'Time' changes within individual 5"),
        (lambda d: changed(d, Event=np.nan), "'Event' is missing for individual 5"),
        (lambda d: changed(d, Time=np.inf), "infinite for individual 5"),
        (lambda d: d.assign(Event=0), "holds no event"),
        (lambda d: d.drop(columns="Time"), "needs the column 'Time'"),
    ],
)
def test_a_bad_record_is_refused(dropout, change, message):
    with pytest.raises(ValueError, match=message):
        mc.MagmaClust(1, event=mc.Event()).fit(change(dropout[0]))


def test_doubts_are_voiced_with_the_individual(dropout):
    data, model = dropout
    blank = mc.MagmaClust(1, event=mc.Event())
    with pytest.warns(
        UserWarning, match="come after the time in 'Time', such as one of individual 5"
    ):
        blank.prepare(changed(data, Time=0.5))
    with pytest.warns(UserWarning, match="cause 2 has only 1 events, such as that of individual 5"):
        blank.prepare(changed(data, Event=2))
    with pytest.warns(UserWarning, match="for individual 0, is past all follow-up"):
        model.risk(data.head(1), [30.0])
    with pytest.raises(ValueError, match="`since` comes before the last measurement"):
        model.risk(data, [8.0], since=0)
    with pytest.raises(ValueError, match="a cause not seen in training"):
        model.memberships(changed(data, Event=2))
    with pytest.raises(ValueError, match="has no event"):
        mc.MagmaClust(1).prepare(data).risk(data, [8.0])
