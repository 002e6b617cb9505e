"""Records as hospitals and R export them."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import magmaclust_torch as mc

from . import r_files as r


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (path := tmp_path / "data").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return mc.read_cohort(path, **options).to_frame(covariates=True)

    return read


def labs(size=60):
    rng, rows = np.random.default_rng(0), []
    measures = (
        ("creatinine", "mg/dL", 1.1, 0.2),
        ("pulse", "1/min", 80, 9),
        ("sodium", "mmol/L", 139, 3),
    )
    for person in range(size):
        for name, unit, level, spread in measures:
            own = level + spread * rng.normal()
            rows += [
                (person, t, name, own + 0.4 * spread * rng.normal(), unit)
                for t in rng.uniform(0, 48, 5)
            ]
    return pd.DataFrame(rows, columns=["ID", "Input", "Measure", "Output", "Unit"])


@pytest.mark.parametrize(
    ("name", "ours", "others"),
    [
        ("ldl", "ldl_{}", "vldl_{}"),
        ("ldl", "ldl_{}", "ldld_{}"),
        ("ldl", "ldl {}", "ldl t {}"),
        ("w", "W{}", "TW{}"),
        ("cd4", "cd4_{}", "cd45_{}"),
        ("bmi", "week{}bmi", "week{}_zbmi"),
        ("bmi", "bmiv{}", "bmizv{}"),
    ],
)
def test_a_column_belongs_to_an_output_only_by_its_whole_name(read, name, ours, others):
    columns = {
        form.format(t): value + t for form, value in ((others, 20), (ours, 100)) for t in (1, 2, 3)
    }
    frame = read(pd.DataFrame({"ID": [1, 2], **columns}), output=name, wide=True)
    assert frame.query("ID == 1")[["Input", name]].to_numpy().tolist() == [
        [t, 100 + t] for t in (1, 2, 3)
    ]


def test_the_only_series_under_another_name_is_named(read):
    with pytest.warns(UserWarning, match="those of 'vldl' were read"):
        read("ID,vldl_1,vldl_2\n1,2,3\n2,4,5\n", output="ldl", wide=True)


def test_a_wide_file_without_a_header_or_with_another_name_for_its_id(read):
    assert read("1 50 52 55\n2 51 53 57\n", wide=True, header=False)["Output"].tolist() == [
        50,
        52,
        55,
        51,
        53,
        57,
    ]
    for header in ("Tier,0,2,4", "Tier,2024-01-01,2024-02-01,2024-03-01"):
        with pytest.raises(ValueError, match="no column 'Tire'; the columns found are 'Tier'"):
            read(f"{header}\na,50,52,55\nb,51,53,57\n", id="Tire", wide=True)


def test_each_measure_of_a_long_table_is_checked(read):
    table = labs()
    assert len(read(table, output_id="Measure")) == len(table)
    assert len(
        read(table.assign(Unit=np.where(table["ID"] % 2, "Med/Surg", "CCU")), output_id="Measure")
    )
    with pytest.warns(UserWarning, match="For 'pulse', column 'Output' holds -1"):
        read(
            table.assign(
                Output=table["Output"].mask(table.eval("Measure == 'pulse' and ID < 3"), -1)
            ),
            output_id="Measure",
        )
    table.loc[table.eval("Measure == 'creatinine' and ID > 40"), "Unit"] = "µmol/L"
    with pytest.warns(UserWarning, match="'creatinine' is in several units .*'mg/dL', 'µmol/L'"):
        read(table, output_id="Measure")
    with pytest.warns(UserWarning, match="'Output' is in several units"):
        mc.Cohort.from_frame(table.query("Measure == 'creatinine'"))


@pytest.mark.parametrize(
    ("text", "side"),
    [
        ("LESS THAN 0.4", "below"),
        ("less than or equal to 0.4", "below"),
        ("< OR = 0.4", "below"),
        ("GREATER THAN 0.4", "above"),
        ("Over 0.4", "above"),
    ],
)
def test_limits_in_words(read, text, side):
    frame = read(f"ID,Input,Output\n1,0,{text}\n1,1,0.9\n")
    assert frame.iloc[0, 2:].tolist() == [0.4, side]


def test_clock_times_before_a_dose(read):
    frame = read("ID,Input,Output\n1,-00:30,1\n1,00:00,2\n1,+1:30,3\n1,26:00,4\n")
    assert (frame["Input"] / pd.Timedelta("1h")).tolist() == [-0.5, 0, 1.5, 26]


def test_r_dates_that_are_far_or_infinite(read):
    frame = read(r.rds(death=r.classed([19000, 2932896, np.inf, -np.inf], "Date")))
    assert frame["death"].dt.year.tolist()[:2] == [2022, 9999]
    assert frame["death"].isna().tolist() == [False, False, True, True]


@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_r_text_without_a_mark(read, encoding):
    content = r.rds(2, ID=r.vector(16, ["Zoë", "Zoë", "Léa", "Léa"]))
    assert set(read(content, encoding=encoding)["ID"]) == {"Léa", "Zoë"}


def test_a_gap_stays_one_in_rs_as_character(read):
    with pytest.raises(ValueError, match="'ID' is missing for row 3"):
        read(r.rds(ID=r.as_character(r.vector(13, [1, 1, -(2**31), 2]))))


def test_a_header_that_is_merged_downwards(read):
    sheet = (book := openpyxl.Workbook()).active
    for row in (
        ["ID", "Input", "Output", "Weight"],
        [None, None, None, "kg"],
        [1, 0, 1.5, 70],
        [1, 1, 2, 71],
    ):
        sheet.append(row)
    for letter in "ABC":
        sheet.merge_cells(f"{letter}1:{letter}2")
    book.save(stream := io.BytesIO())
    assert read(stream.getvalue())[["Output", "Weight"]].to_numpy().tolist() == [[1.5, 70], [2, 71]]


@pytest.mark.parametrize("people", [[0, 0, 0], [0, 1, 2]])
def test_a_rare_output_is_named_and_its_intervals_hold(people):
    table = labs(120)
    is_rare, is_new = table["Measure"] == "sodium", table["ID"] >= 60
    few = table[is_rare].iloc[[5 * person + turn for turn, person in enumerate(people)]]
    training = mc.Cohort.from_frame(
        pd.concat([table[~is_rare & ~is_new], few]), output_id="Measure"
    )
    model = mc.MagmaClust(1, "trend", "constant").fit(training, n_init=1)
    targets = table[is_rare & is_new]
    with pytest.warns(UserWarning, match=f"'sodium' was measured in only {len(set(people))}"):
        prediction = model.predict(table[~is_rare & is_new], targets)
    band = prediction.to_frame().set_axis(targets.index)
    assert targets["Output"].between(band["Lower"], band["Upper"]).mean() > 0.9
    np.testing.assert_allclose(
        prediction.distribution(60).variance.detach(), band["Var"][:5], rtol=1e-5
    )


def test_times_with_hours_as_outputs(read):
    assert read("ID,Input,Output\n1,0,3:05:10\n1,1,1h 2m 3s\n")["Output"].tolist() == [11110, 3723]


def test_since_first_counts_from_the_first_row_that_has_a_measurement(read):
    with pytest.warns(UserWarning, match="Dropped 1"):
        frame = read("ID,Input,Output\n1,3,\n1,5,1.5\n1,9,2.5\n", since_first=True)
    assert frame["Input"].tolist() == [0, 4]
