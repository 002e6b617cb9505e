"""An event's columns as people code them: each coding must give the plain one's record."""

import numpy as np
import pandas as pd
import pytest

import magmaclust_torch as mc
from magmaclust_torch.cli.main import main
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.events.follow_up import EventColumns
from magmaclust_torch.events.training import learn_event
from magmaclust_torch.runtime.ranks import Ranks

from ..support import close

NEW = pd.DataFrame({"ID": ["new"], "Input": [0.0], "Output": [0.2]})


def yearly(size=60, seed=0):
    """Yearly visits until an event or the end of follow-up, whose times are in hundredths."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(size):
        level = rng.normal()
        event, lost = rng.exponential(5 / np.exp(level)) + 0.02, rng.uniform(3, 6)
        end = round(min(event, lost), 2)
        rows += [
            (person, x, level + 0.2 * x + 0.3 * rng.normal(), end, int(event < lost))
            for x in np.arange(0, end, 1.0)
        ]
    return pd.DataFrame(rows, columns=["ID", "Input", "Output", "Time", "Event"])


def record(data, **event):
    cohort = as_panel(data)
    columns = learn_event(EventColumns.of(mc.Event(**event)), cohort, Ranks())
    sample = columns.filled(cohort).resampled(np.arange(len(cohort)))
    close(columns.follow_up(sample, True), whole := columns.follow_up(cohort, True))
    return np.array(whole)


def fitted(data, **event):
    return mc.MagmaClust(1, "trend", "constant", event=mc.Event(**event)).fit(data)


def start_stop(data):
    is_last = data.groupby("ID")["Input"].transform("max") == data["Input"]
    stop = data["Time"].where(is_last, data["Input"] + 1)
    return data.assign(Start=data["Input"], Time=stop, Event=data["Event"] * is_last)


def dates(days, form):
    return (pd.Timestamp("2020-01-13") + pd.to_timedelta(days.round(), "D")).dt.strftime(form)


def clock(minutes):
    return minutes.round().astype(int).map(lambda m: f"{m // 60:02}:{m % 60:02}")


@pytest.mark.parametrize(
    ("spell", "unit"),
    [
        (lambda t: t, 100),
        (lambda t: dates(t, "%Y-%m-%d"), 100),
        (lambda t: dates(t, "%Y%m%d"), 100),
        (lambda t: dates(t, "%d/%m/%Y"), 100),
        (clock, 100 / 1440),
    ],
)
@pytest.mark.parametrize("since_first", [True, False])
def test_times_follow_the_input(tmp_path, spell, unit, since_first):
    data = yearly().assign(Entry=0.0)
    start = 20 + 7 * data["ID"]
    spelt = {name: spell(100 * data[name] + start) for name in ("Input", "Time", "Entry")}
    data.assign(**spelt).to_csv(path := tmp_path / "visits.csv", index=False)
    entry, time, cause = record(mc.read_cohort(path, since_first=since_first), entry="Entry")
    close([(time - entry) / unit, cause], record(data)[1:])
    assert (np.abs(entry).max() < 1e-9) == since_first


def test_times_that_count_from_the_first_visit_already_stay_and_new_data_are_read_alike(tmp_path):
    data, path = yearly(), tmp_path / "visits.csv"
    data.eval("Input = Input + 60 + ID / 9").to_csv(path, index=False)
    model = fitted(cohort := mc.read_cohort(path, since_first=True))
    close(record(cohort), record(data))
    close(model.log_prob(cohort), model.log_prob(data))


@pytest.mark.parametrize(
    ("no", "yes", "no_event"),
    [
        ("Alive", "Dead", None),
        ("No", "Yes", None),
        (False, True, None),
        ("0:LIVING", "1:DECEASED", None),
        ("Event-free", "relapse", None),
        (1, 2, 1),
        (1, 0, ["1", 2]),
        ("Ongoing", "none", "ongoing"),
    ],
)
def test_words_for_no_event(no, yes, no_event):
    data = yearly()
    coded = data.assign(Event=data["Event"].map({0: no, 1: yes}))
    close(record(coded, no_event=no_event), record(data))


@pytest.mark.parametrize(
    ("change", "event", "message"),
    [
        (lambda d: d.eval("CNSR = 1 - Event"), {"status": "CNSR"}, "'CNSR' says .* censoring"),
        (lambda d: d.eval("Event = Event + 1"), {}, "Everybody has an event"),
        (lambda d: d.assign(Event=1), {}, "Everybody has an event"),
        (lambda d: d.replace({"Event": {1: "Lost to follow-up"}}), {}, "'Lost to follow-up' was"),
        (lambda d: d.eval("Time = 365.25 * Time"), {}, "in the units of 'Input'"),
        (lambda d: d.eval("Time = 7 * Time"), {}, "in the units of 'Input'"),
        (lambda d: d.eval("Input = 12 * Input"), {}, "in the units of 'Input'"),
    ],
)
def test_a_doubtful_coding_is_named(change, event, message):
    with pytest.warns(UserWarning, match=message):
        record(change(yearly()), **event)


@pytest.mark.parametrize("entry", [None, "Start", "Input"])
def test_start_stop_rows(entry):
    data = yearly()
    rows = start_stop(data).sample(frac=1, random_state=0)
    close(record(rows, entry=entry), record(data))
    gaps = rows.copy()
    gaps.loc[(gaps["Event"] == 1) & (gaps["Input"] > 0), "Output"] = np.nan
    with pytest.warns(UserWarning, match="Dropped"):
        close(record(gaps, entry=entry), record(data))


def test_an_event_marked_on_the_last_row_alone():
    data = yearly()
    close(record(data.assign(Event=start_stop(data)["Event"])), record(data))


def test_recurrent_events_and_gaps_are_named():
    rows = start_stop(yearly())
    person = rows.query("Input == 2")["ID"].iloc[0]
    with pytest.raises(ValueError, match=f"individual {person},.* Recurrent events"):
        record(
            rows.assign(Event=rows["Event"].mask(rows.eval(f"ID == {person} and Input == 0"), 1))
        )
    with pytest.warns(UserWarning, match=f"individual {person} leave a gap"):
        record(rows.query(f"ID != {person} or Input != 1"), entry="Start")


def test_no_event_goes_through_the_command_and_a_saved_model(tmp_path):
    data = yearly()
    data.eval("CNSR = 1 - Event").to_csv(path := tmp_path / "adtte.csv", index=False)
    flags = "--clusters 1 --mean-kernel trend --individual-kernel constant --event-time Time"
    flags += " --event-status CNSR --no-event 1 --quiet"
    assert main(["fit", str(path), "--out", str(tmp_path / "out"), *flags.split()]) == 0
    loaded, plain = mc.load(tmp_path / "out" / "model.pt"), fitted(data)
    close(loaded.risk(NEW, [3.0])["Risk"], plain.risk(NEW, [3.0])["Risk"], 1e-4)
    close(loaded.log_prob(pd.read_csv(path)), plain.log_prob(data), 1e-3)
    with pytest.warns(UserWarning, match="For individual 0, Time = .* far outside"):
        plain.predict(data.query("ID == 0").eval("Time = 365 * Time").assign(Event=0), [1.0])


def test_a_risk_within_two_years_is_asked_for_as_the_warning_says(dropout):
    data, model = dropout
    observed = data.query("Input <= 3 and Time > 3")[["ID", "Input", "Output", "arm"]]
    for at in ([2.0], [3.0], [2.0, 5.0]):
        with pytest.warns(UserWarning, match=r'groupby\("ID"\)\["Input"\].max\(\) \+ 2'):
            model.risk(observed, at)
    within = model.risk(observed, observed.groupby("ID")["Input"].max() + 2)
    close(within["Risk"], model.risk(observed, [5.0])["Risk"])
