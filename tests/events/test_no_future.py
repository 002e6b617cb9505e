"""Nothing that happened after the last observed row may change a forecast or its score."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import magmaclust_torch as mc
from magmaclust_torch.cli.main import main
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.model.base import processes_of
from magmaclust_torch.report import pictures, sections
from magmaclust_torch.selection.folds import cross_validate, make_folds
from magmaclust_torch.selection.result import as_selection

from ..support import close

MEASURED = ["ID", "Input", "Output", "arm"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def another_fate(data, seed):
    """Return the same measurements, after which follow-up ended otherwise."""
    rng, owner = np.random.default_rng(seed), pd.factorize(data["ID"])[0]
    later, events = rng.uniform(0, 1, owner.max() + 1), rng.integers(0, 2, owner.max() + 1)
    return data.assign(Time=data["Time"] + later[owner], Event=events[owner])


@pytest.fixture(scope="module", params=["dropout", "delayed"])
def study(request):
    data, model = request.getfixturevalue(request.param)
    data = data[data.groupby("ID")["ID"].transform("size") > 2].query("ID < 60")
    return data, model, data.groupby("ID").cumcount() < 1


@given(st.integers(0, 10_000))
def test_forecasts_and_risks_ignore_the_event_in_at(study, seed):
    data, model, is_seen = study
    observed, later = data[is_seen][MEASURED], another_fate(data, seed)[~is_seen]
    bare = model.predict(observed, later[MEASURED])
    for at in (later, mc.Cohort.from_frame(later)):
        close(model.predict(observed, at).mean, bare.mean, 1e-9)
        close(as_selection(model).predict(observed, at).mean, bare.mean, 1e-9)
    close(model.risk(observed, later)["Risk"], model.risk(observed, later[MEASURED])["Risk"], 1e-9)
    with_record, without = another_fate(data, seed)[is_seen], data[is_seen].drop(columns="Time")
    close(model.risk(with_record, [7.0])["Risk"], model.risk(without, [7.0])["Risk"], 1e-9)
    assert not np.allclose(model.predict(with_record, later).mean, bare.mean)


@given(st.integers(0, 10_000))
def test_cross_validation_and_the_reports_examples_ignore_it(study, seed):
    data, model, _ = study
    means = []
    for known in (data, another_fate(data, seed)):
        folds = make_folds(as_panel(known), "last", 0)
        (first,) = cross_validate(model, as_panel(data), folds[:1])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pictures, "forecasts", lambda prediction, *_, **__: prediction.mean)
            patch.setattr(pictures, "embedded", lambda mean, *_: mean)
            drawn = sections._examples(as_selection(model), as_panel(known), folds[0])
        means.append(np.r_[first.mean, drawn])
    close(*means, 1e-9)


@pytest.mark.parametrize("has_targets", [False, True])
def test_the_command_evaluate_ignores_it(study, tmp_path, monkeypatch, has_targets):
    data, model, is_seen = study
    monkeypatch.chdir(tmp_path)
    model.save("model.pt")
    for name, table in {
        "a": data,
        "b": another_fate(data, 0),
        "c": data.drop(columns="Time"),
    }.items():
        table[is_seen | (not has_targets)].to_csv("data.csv", index=False)
        table[~is_seen].to_csv("later.csv", index=False)
        targets = ["--targets", "later.csv"] * has_targets
        assert main(["evaluate", "model.pt", "data.csv", "--out", f"{name}.csv", *targets]) == 0
        close(pd.read_csv(f"{name}.csv")["crps"], pd.read_csv("a.csv")["crps"], 1e-9)


def test_an_entry_after_the_last_observed_row_is_hidden_too(delayed):
    data, model = delayed
    observed = data.groupby("ID").head(1).head(10)
    later = as_panel(observed.assign(Entry=observed["Input"] + 0.5))
    known = processes_of(model).until_last_visit(later)
    close(model.predict(known, [6.0]).mean, model.predict(observed[MEASURED], [6.0]).mean, 1e-9)
