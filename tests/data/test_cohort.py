import datetime
import uuid

import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc

from ..support import close, long_frame


@pytest.fixture
def frame():
    return mc.simulate(12, 2, 6, seed=1, grid_size=10)[["ID", "Input", "Output"]]


def forecast(frame, at, **options):
    model = mc.MagmaClust(2, **options).fit(frame, tol=1e-2)
    result = model.predict(frame[frame["ID"] == frame["ID"].iloc[0]], at).to_frame()
    assert np.isfinite(result[["Mean", "Var", "Lower", "Upper"]]).all().all()
    return result


def test_missing_outputs_are_dropped_with_one_warning(frame):
    frame.loc[[0, 7, 8], "Output"] = np.nan
    frame.loc[8, "Input"] = np.nan
    before = frame.copy()
    with pytest.warns(UserWarning, match="Dropped 3 of 72") as caught:
        model = mc.MagmaClust(2).fit(frame)
    assert len(caught) == 1
    assert model.history.equals(mc.MagmaClust(2).fit(frame.dropna()).history)
    assert frame.equals(before)


def test_repeats_are_kept_and_float_noise_is_merged():
    cohort = mc.Cohort.from_tensors(
        [0.1 + 0.2, 0.3, 0.3, 0.3001], [1, 2, 3, 4], ["a", "a", "b", "b"]
    )
    assert len(cohort.y) == 4
    close(cohort._panel.grid[:, 0], [0.3, 0.3001], 1e-12)


def test_milliseconds_near_a_large_timestamp_stay_apart():
    assert (
        len(
            mc.Cohort.from_tensors(1.7e9 + np.arange(5) / 1000, np.ones(5), np.zeros(5))._panel.grid
        )
        == 5
    )


@pytest.mark.parametrize("sharing", ["shared", "individual", "cluster"])
@pytest.mark.parametrize(
    "case",
    ["one point", "constant individual", "all single", "all constant", "one input", "no noise"],
)
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_degenerate_cohorts_give_finite_forecasts(frame, case, sharing):
    frame = {
        "one point": frame.drop(range(1, 6)),
        "constant individual": frame.assign(Output=frame["Output"].where(frame["ID"] > 1, 20.0)),
        "all single": frame[::6],
        "all constant": frame.assign(Output=5.0),
        "one input": frame.assign(Input=2.0),
        "no noise": frame.assign(Output=frame["ID"] + frame["Input"]),
    }[case]
    first = frame.iloc[0]
    result = forecast(frame, [first["Input"]], individual_params=sharing)
    assert result["Lower"][0] - 1e-6 <= first["Output"] <= result["Upper"][0] + 1e-6


@pytest.mark.parametrize(
    "dtype",
    [
        "int32",
        "Int64",
        "Float64",
        "category",
        "object",
        "string",
        "uint16",
        "float32",
        "int64[pyarrow]",
    ],
)
def test_column_types_do_not_matter(frame, dtype):
    whole = frame.assign(
        Input=(10 * frame["Input"]).round(), Output=(10 * frame["Output"]).round().abs()
    ).astype(int)
    expected, cohort = mc.Cohort.from_frame(whole), mc.Cohort.from_frame(whole.astype(dtype))
    assert sorted(zip(cohort.x[:, 0].tolist(), cohort.y.tolist(), strict=True)) == sorted(
        zip(expected.x[:, 0].tolist(), expected.y.tolist(), strict=True)
    )
    assert len(cohort) == 12


@pytest.mark.parametrize(
    "name",
    [
        str,
        float,
        lambda j: ("site", j),
        lambda j: uuid.UUID(int=j),
        lambda j: datetime.date(2020, 1, j),
        lambda j: j if j % 2 else f"x{j}",
    ],
    ids=["text", "float", "tuple", "uuid", "date", "mixed"],
)
def test_ids_of_any_type_come_back_also_from_a_file(frame, name, tmp_path):
    frame["ID"] = pd.Series([name(j) for j in frame["ID"]], dtype=object)
    model = mc.MagmaClust(2, individual_params="individual").fit(frame)
    model.save(tmp_path / "model.pt")
    assert set(mc.load(tmp_path / "model.pt").memberships().index) == set(frame["ID"])
    assert set(model.hyperparameters()["id"].dropna()) == set(frame["ID"])
    prediction = model.predict(frame, frame[::-1])
    assert prediction.to_frame()["ID"].tolist() == frame["ID"][::-1].tolist()
    assert prediction.distribution(name(3)).event_shape == (6,)
    assert len(mc.evaluate(prediction, frame)) == 12


def test_unused_categories_are_not_individuals(frame):
    frame["ID"] = pd.Categorical(frame["ID"], categories=range(50, 0, -1))
    assert mc.Cohort.from_frame(frame).ids.tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2024-03-01") + pd.to_timedelta(days, unit="D"),
        lambda days: (
            pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(days, unit="D")
        ),
        lambda days: (pd.Timestamp("2024-03-01") + pd.to_timedelta(days, unit="D")).astype(
            "datetime64[s]"
        ),
        lambda days: (pd.Timestamp("2024-03-01") + pd.to_timedelta(days, unit="D")).dt.date,
        lambda days: pd.to_timedelta(days, unit="D"),
    ],
    ids=["dates", "zoned", "seconds", "objects", "durations"],
)
def test_time_counts_in_days_and_comes_back_as_given(frame, convert):
    frame["Input"] = (10 * frame["Input"]).round()
    days = pd.Series([3.0, 50.0])
    timed = frame.assign(Input=convert(frame["Input"]))
    result = forecast(timed, convert(days))
    assert result["Input"].tolist() == convert(days).tolist()
    close(result["Mean"], forecast(frame, days)["Mean"], 1e-5)
    assert mc.Cohort.from_frame(mc.Cohort.from_frame(timed).to_frame()).x.equal(
        mc.Cohort.from_frame(timed).x
    )
    with pytest.raises(ValueError, match="holds numbers, but the model was fitted on"):
        forecast(timed, days)


def test_each_input_has_a_lengthscale_and_is_matched_by_name():
    rng = np.random.default_rng(0)
    x, dose = rng.uniform(0, 6, (2, 30, 8))
    frame = long_frame(x, np.sin(2 * x) + rng.normal(0, 0.1, x.shape), Dose=dose).rename(
        columns={"ID": "who"}
    )
    model = mc.MagmaClust(1).fit(mc.Cohort.from_frame(frame, "who", ["Input", "Dose"]))
    table = model.hyperparameters().query("process == 'mean'").set_index("parameter")["value"]
    assert table["rbf.lengthscale[Dose]"] > 5 * table["rbf.lengthscale[Input]"]
    swapped = mc.Cohort.from_frame(frame, "who", ["Dose", "Input"])
    close(model.log_prob(swapped), model.log_prob(frame))
    assert list(model.predict(frame, [[1.0, 2.0]]).to_frame())[:3] == ["who", "Input", "Dose"]
    with pytest.raises(ValueError, match=r"shape \(2,\).*dimension 2"):
        model.predict(frame, [1.0, 2.0])
    with pytest.raises(ValueError, match="dimension 1, but the model has 2"):
        model.log_prob(mc.Cohort.from_frame(frame, "who"))


def spoil(column, value):
    def change(frame):
        frame[column] = frame[column].astype(object)
        frame.loc[14, column] = value
        return frame

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda frame: frame.rename(columns={"Output": "y"}),
            "no column 'Output'.*'ID', 'Input', 'y'.*Rename",
        ),
        (spoil("Output", "high"), "'Output' holds 'high'.*individual 3.*Correct"),
        (spoil("Input", "1,5"), "'Input' holds '1,5'.*individual 3"),
        (spoil("Output", np.inf), "'Output' is infinite for individual 3.*remove"),
        (spoil("Input", -np.inf), "'Input' is infinite for individual 3"),
        (spoil("Input", None), "'Input' is missing for individual 3"),
        (spoil("ID", None), "'ID' is missing for row 14"),
        (lambda frame: frame[:0], "no rows"),
        (lambda frame: frame.assign(Output=np.nan), "no rows"),
        (lambda frame: frame.assign(Output=pd.Timestamp(0)), "real numbers"),
        (lambda frame: frame.assign(Output=frame["Output"] * 1e200), "too large"),
        (lambda frame: frame[:6], r"more clusters \(2\) than individuals \(1\)"),
        (lambda frame: pd.concat([frame, frame["Input"]], axis=1), "Several columns"),
    ],
)
def test_bad_data_are_named_and_change_nothing(frame, change, message):
    model = mc.MagmaClust(2).fit(frame)
    before = model.predict(frame, [1.0]).to_frame()
    with pytest.raises(ValueError, match=message):
        model.fit(change(frame.copy()))
    assert model.predict(frame, [1.0]).to_frame().equals(before)


def test_tensors_give_the_cohort_of_the_frame(frame):
    columns = [torch.tensor(frame[name].to_numpy()) for name in ("Input", "Output", "ID")]
    assert (
        mc.Cohort.from_tensors(*columns).to_frame().equals(mc.Cohort.from_frame(frame).to_frame())
    )
    with pytest.raises(ValueError, match="lengths"):
        mc.Cohort.from_tensors(columns[0][1:], *columns[1:])
    with pytest.raises(ValueError, match=r"shape \(T,\) or \(T, n\)"):
        mc.Cohort.from_tensors(columns[0].view(2, 6, 6), *columns[1:])


@pytest.mark.parametrize(("variance", "fault"), [(-1.0, "negative"), (np.nan, "missing")])
def test_a_bad_known_variance_names_its_row(frame, variance, fault):
    frame["Known"] = 0.1
    frame.loc[14, "Known"] = variance
    with pytest.raises(ValueError, match=rf"'Known' is {fault}.*individual 3 \(row 14\)"):
        mc.Cohort.from_frame(frame, noise_variance="Known")


def test_a_point_with_a_huge_variance_has_no_influence(frame):
    frame["Known"] = 0.01
    wild = pd.concat([frame, frame[:1].assign(Output=1e5, Known=1e22)])
    clean, spoilt = (
        mc.MagmaClust(2)
        .fit(mc.Cohort.from_frame(data, noise_variance="Known"), tol=1e-8)
        .predict(data, [2.0, 7.0])
        for data in (frame, wild)
    )
    close(spoilt.to_frame(), clean.to_frame(), 1e-4)
