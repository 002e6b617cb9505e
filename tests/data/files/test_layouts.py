"""Files as people lay them out, and in the formats of other programs."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import magmaclust_torch as mc

from ...support import ROOT, close

FILES = ROOT / "tests" / "fixtures" / "files"
ARMS = {"inputs": "week", "output": "score"}
LABS = {"inputs": "Day", "output": "Value"}
pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return mc.read_cohort(tmp_path / "data", **options).to_frame(covariates=True)

    return read


def long(inputs=(0, 1), outputs=(1, 2), ids=None):
    rows = zip(ids or ["a"] * len(inputs), inputs, outputs, strict=False)
    return "ID\tInput\tOutput\n" + "".join("\t".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("arms.csv", ARMS | {"id": ["arm", "subject"]}, (6, 18, 18, 387)),
        ("labs.csv", LABS | {"where": {"Test": "Urea"}}, (3, 6, 21, 45)),
        ("plate.csv", {"inputs": "Time", "wide": "columns"}, (4, 12, 12, 2.7)),
        ("baseline.csv", {"wide": True}, (2, 6, 12, 117)),
        ("footer.csv", {"wide": True, "where": {"ID": lambda id: id[0] == "m"}}, (2, 6, 18, 144)),
        ("two_variables.csv", {"wide": True, "output": "bmi"}, (2, 4, 6, 104)),
        ("missing_code.csv", {"na_values": [-999]}, (5, 13, 12, 831)),
        ("id_space.csv", {}, (2, 4, 2, 10)),
        ("race_times.csv", {}, (2, 4, 50, 257)),
        ("marathon.xlsx", {}, (2, 3, 91, 36300)),
        ("clock.csv", {}, (2, 4, 48.75 / 24, 22)),
        ("visits.csv", {}, (2, 4, 16, 22)),
        ("below_limit.csv", {}, (2, 4, 2, 9)),
        ("merged.xlsx", {}, (2, 4, 2, 10)),
        ("far_cell.xlsx", {}, (2, 3, 1, 6)),
        ("trial.dta", {}, (2, 3, 6, 16)),
        ("trial.sav", {}, (2, 3, 6, 16)),
        ("bare.txt", {"header": False}, (2, 4, 2, 21.5)),
    ],
)
def test_files_are_read_rightly(name, options, expected):
    cohort = mc.read_cohort(FILES / name, **options)
    close([len(cohort), len(cohort.y), cohort.x.sum(), cohort.y.sum()], expected)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("arms.csv", ARMS | {"id": "subject"}, "'arm' tells them apart"),
        ("labs.csv", LABS, "'Test' tells them apart"),
        ("plate.csv", {"id": "Time", "wide": True}, 'wide="columns"'),
        ("footer.csv", {"wide": True}, "'Mean', 'SD'"),
        ("missing_code.csv", {}, "-999.*`na_values`"),
        ("id_case.csv", {}, "'P01' and 'p01'"),
        ("bare.txt", {}, "header=False"),
        ("two_variables.csv", {"wide": True}, r"\['bmi', 'sbp'\] as `output`"),
        ("labs.csv", LABS | {"where": {"Test": "Urine"}}, r"\['Sodium', 'Urea'\]"),
        ("labs.csv", {}, "Try id='ID', inputs='Day', output='Value'"),
    ],
)
def test_nothing_is_misread_in_silence(name, options, message):
    with pytest.raises((ValueError, UserWarning), match=message):
        mc.read_cohort(FILES / name, **options)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["BL", "wk4", "WEEK 12"], [0, 4, 12]),
        (["Day -7", "Day 1", "day_14"], [-7, 1, 14]),
        (["baseline", "3 months", "6 mo"], [0, 3, 6]),
        (["Pre", "3 days", "7 days"], [0, 3, 7]),
        (["V1", "V2", "Visit 3"], [1, 2, 3]),
    ],
)
def test_visits_have_times_in_either_layout(read, texts, expected):
    assert read(long(texts, [1, 2, 3]))["Input"].tolist() == expected
    assert read(",".join(["ID", *texts]) + "\na,1,2,3\n", wide=True)["Input"].tolist() == expected


def test_visits_in_two_units_or_without_a_time(read):
    with pytest.warns(UserWarning, match="converted to days"):
        assert read(long(["Day 3", "Week 2"]))["Input"].tolist() == [3, 14]
    with pytest.raises(ValueError, match="'Screening' on line 2, whose time is not clear"):
        read(long(["Screening", "Week 2"]))


@pytest.mark.parametrize(
    "text", ["1:02.35", "01:02,35", "0:01:02.35", "1'02\"35", "1m 2.35s", "62.35s"]
)
def test_race_times_are_seconds(read, text):
    close(read(long(outputs=[text, 58]))["Output"], [62.35, 58])


def test_clock_times(read):
    hours = read(long(["12:30 AM", "8:00", "09h15", "1:05 pm"], range(4)))["Input"]
    close(hours.dt.total_seconds() / 60, [30, 480, 555, 785])


def test_values_beyond_a_limit_are_censored(read):
    frame = read(long(range(4), ["< 0,5", "\u22652,5", "1,25", "<=1"]))
    assert frame["Output"].tolist() == [0.5, 2.5, 1.25, 1]
    assert frame["Output censored"].tolist() == ["below", "above", "", "below"]


@pytest.mark.parametrize("code", [9999, -99, 999.9, -888])
def test_other_codes_for_missing_values(read, code):
    text = long(range(6), [10, 14, code, 12, 19, 11])
    with pytest.warns(UserWarning, match=f"holds {code}"):
        read(text)
    assert len(read(text, na_values=code)) == 5
    assert len(read(long(range(4), [97, 99, 100, 94]))) == 4


def test_measures_at_different_times_and_means_between_groups(read):
    rows = (f"{j // 6},{j},{j},{'AB'[j % 2]}\n" for j in range(18))
    with pytest.warns(UserWarning, match="'Analyte' switches back and forth"):
        read("ID,Input,Output,Analyte\n" + "".join(rows))
    with pytest.warns(UserWarning, match="'Average' may be totals"):
        read("ID,0,1\na,1,2\nAverage,1,2\nb,1,2\n", wide=True)
    assert len(read("ID,0,1\nAnn,1,2\nMax,1,2\n", wide=True)) == 4


def test_several_variables_of_a_wide_file_are_outputs_or_covariates(read):
    text = "ID,cd4_baseline,cd4_wk2,Dose (baseline),Dose (week 2)\na,1,2,5,6\n"
    assert read(text, wide=True, output="cd4").iloc[:, 1:].to_numpy().tolist() == [
        [0, 1, 5],
        [2, 2, 6],
    ]
    assert read(text, wide=True, output=["cd4", "Dose"])["Output"].tolist() == [1, 5, 2, 6]


def test_time_since_the_first_visit_and_our_own_apostrophe(read):
    text = long(["2024-03-01", "2024-02-20", "2021-05-05"], [1, 2, 3], ["'=a", "'=a", "'t Hart"])
    frame = read(text, since_first=True)
    assert frame.to_numpy().tolist() == [["'t Hart", 0, 3], ["=a", 0, 2], ["=a", 10, 1]]


def test_declared_codes_and_labels_of_statistics_packages(tmp_path):
    frame = pd.DataFrame({"ID": 1.0, "Input": [1.0, 2, 3], "v3": [5.0, 99, 7], "arm": 2.0})
    labels = {"Input": {1: "Baseline", 2: "Week 2", 3: "Week 6"}, "arm": {1: "placebo", 2: "drug"}}
    options = {"variable_value_labels": labels, "column_labels": {"v3": "Output"}}
    pyreadstat.write_sav(frame, tmp_path / "a", missing_ranges={"v3": [99]}, **options)
    pyreadstat.write_dta(
        frame.replace(99, np.nan).astype({"Input": int, "arm": int}), tmp_path / "b", **options
    )
    for name in "ab":
        found = mc.read_cohort(tmp_path / name, where={"arm": "drug"}).to_frame(covariates=True)
        assert found.to_numpy().tolist() == [[1, 0, 5, "drug"], [1, 6, 7, "drug"]]
    pyreadstat.write_xport(frame.rename(columns={"v3": "Output"})[:1], tmp_path / "c")
    assert mc.read_cohort(tmp_path / "c").y.tolist() == [5]


def test_r_files_and_open_documents(tmp_path):
    frame = pd.DataFrame({"ID": pd.Categorical(["b", "a"]), "Input": [1, 2], "Output": [0.5, 1.5]})
    rdata.write_rds(tmp_path / "a", frame, compression="xz")
    rdata.write_rda(tmp_path / "b", {"notes": frame[["ID"]], "data": frame, "n": np.ones(2)})
    frame.assign(Day=datetime.date(2024, 1, 2)).to_excel(tmp_path / "c.ods")
    for name in ("a", "b", "c.ods"):
        assert mc.read_cohort(tmp_path / name).to_frame().to_numpy().tolist() == [
            ["a", 2, 1.5],
            ["b", 1, 0.5],
        ]
    (tmp_path / "d").write_bytes(gzip.compress(gzip.decompress((tmp_path / "b").read_bytes())[:60]))
    with pytest.raises(ValueError, match="not a readable R file"):
        mc.read_cohort(tmp_path / "d")


def test_a_value_in_a_far_cell_is_refused_at_once(read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "ID", 1
    book.save(buffer := io.BytesIO())
    assert zipfile.is_zipfile(buffer)
    with pytest.raises(ValueError, match="column XFD and row 1,048,576"):
        read(buffer.getvalue())


@pytest.mark.parametrize(("column", "days"), [("day", 59), ("moment", 59.5), ("wait", 10.5)])
def test_dates_and_durations_that_r_wrote(column, days):
    cohort = mc.read_cohort(FILES / "times.rds", inputs=column)
    assert (cohort.x[1] - cohort.x[0]).item() == days
