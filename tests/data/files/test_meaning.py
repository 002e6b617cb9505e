"""What a format says of its values, and layouts that are particular to a trade."""

import base64
import decimal
import zipfile
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import magmaclust_torch as mc
from magmaclust_torch.cli.results import write_table
from magmaclust_torch.report import pictures

from ...support import ROOT, close, long_frame

R_TYPES = ROOT / "tests" / "fixtures" / "files" / "types.RData"  # Written by types.R beside it.
LEVELS = ["none", "low", "mid", "high", "worst"]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return long_frame(np.arange(4.0), rng.normal(size=(14, 4)))


def read(text, folder, *columns, **options):
    (path := folder / "data.csv").write_text(text)
    return mc.read_cohort(path, *columns, **options)


def terms(data, formula):
    table = mc.MagmaClust(1, effects=formula).prepare(data).coefficients(data)
    return table.query("part == 'effects'")["term"].tolist()


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("integer", [1, 2, 3]),
        ("logical", [1, 0, 1]),
        ("integer64", [10, -3, 2**40]),
        ("scaled", [-1, 0, 1]),
        ("named", [4, 5, 6]),
        ("text", [1.5, 2.5, 3.5]),
        ("ordered", [2, 0, 1]),
        ("difftime", [60, 120, 180]),
        ("hms", [1, 90000, 3]),
        ("codes", [1, 2]),
        ("gaps", [7, 9]),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_each_kind_of_r_vector_is_an_output(column, expected):
    assert mc.read_cohort(R_TYPES, output=column).y.tolist() == expected


def test_r_keeps_ids_dates_labels_and_orders_and_names_an_odd_column():
    cohort = mc.read_cohort(R_TYPES, "long_id", "date", "The score")
    assert cohort.ids.tolist() == [str(2**60 + 1), str(2**60 + 2)]
    table = cohort.to_frame(covariates=True)
    assert table["date"].iloc[0] == pd.Timestamp("2024-01-31")
    assert table["posix"].iloc[0] == pd.Timestamp("2024-01-31 12:00", tz="UTC")
    assert table["factor"].cat.categories.tolist() == ["placebo", "drug"]
    assert table["labelled"].tolist() == ["yes", "no", "yes"]
    for odd in ("list", "matrix", "complex"):
        with pytest.raises(ValueError, match=f"'{odd}' holds lists, tables or the like"):
            mc.read_cohort(R_TYPES, output=odd)


@pytest.mark.parametrize(
    ("kind", "form"), [("sav", "DTIME11"), ("sav", "TIME8"), ("xport", "TIME8.")]
)
def test_times_go_on_past_a_day(frame, tmp_path, kind, form):
    data, write = frame.eval("Input = Input * 20 * 3600"), getattr(pyreadstat, f"write_{kind}")
    write(data, str(tmp_path / "a"), variable_format={"Input": form})
    close(mc.read_cohort(tmp_path / "a").x[:4, 0] * 24, [0, 20, 40, 60])


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_value_labels_give_an_order_but_labelled_ends_leave_a_scale(frame, tmp_path, kind):
    data = frame.eval("arm = ID % 2").eval("pain = 1 + ID % 7").astype({"Input": int})
    labels = {"arm": {0: "placebo", 1: "drug"}, "pain": {1: "none", 7: "worst"}}
    labels["Input"] = {k: f"year {k // 2 + 1} term {k % 2 + 1}" for k in range(4)}
    getattr(pyreadstat, f"write_{kind}")(data, str(tmp_path / "a"), variable_value_labels=labels)
    cohort = mc.read_cohort(tmp_path / "a")
    assert terms(cohort, "arm + pain") == ["arm[T.drug]", "pain"]
    assert cohort.x[:4, 0].tolist() == [0, 1, 2, 3]


def test_enums_and_dictionaries_keep_their_order(frame):
    arm = pd.Categorical.from_codes(frame["ID"] % 2, ["placebo", "drug"])
    enum = pl.Series("arm", list(arm), pl.Enum(["placebo", "drug"]))
    for table in (
        pl.DataFrame(frame.to_dict("list")).with_columns(enum),
        pa.RecordBatch.from_pandas(frame.assign(arm=arm)),
    ):
        assert terms(table, "arm") == ["arm[T.drug]"]


def test_ordered_categories_are_the_levels_of_an_ordinal_output(frame, tmp_path):
    codes = np.digitize(frame["Output"], [-0.8, 0, 0.8])
    data = frame.assign(Output=pd.Categorical.from_codes(codes, LEVELS, ordered=True))
    mc.MagmaClust(1, likelihood="ordinal").fit(data).save(tmp_path / "model.pt")
    model = mc.load(tmp_path / "model.pt")
    assert "likelihood.threshold[3|4]" in set(model.hyperparameters()["parameter"])
    words, numbers = data.astype({"Output": str}), data.assign(Output=codes)
    close(model.log_prob(words), model.log_prob(numbers))
    resorted = mc.Cohort.from_frame(
        data.assign(Output=pd.Categorical(words["Output"], ordered=True))
    )
    with pytest.raises(ValueError, match="but the model was fitted on"):
        model.log_prob(resorted)


def test_parquet_keeps_decimals_and_long_ids_beside_nested_columns(tmp_path):
    columns = {
        "ID": [2**60 + 1, 2**60 + 2, None],
        "Input": [0, 1, 2],
        "Output": [decimal.Decimal("1.25"), decimal.Decimal("2.5"), None],
        "tags": [["a"], ["b", "c"], []],
        "meta": [{"a": 1}] * 3,
    }
    pq.write_table(pa.table(columns), tmp_path / "a")
    with pytest.warns(UserWarning, match="Dropped 1"):
        cohort = mc.read_cohort(tmp_path / "a")
    assert (cohort.ids.tolist(), cohort.y.tolist()) == (
        list(map(str, columns["ID"][:2])),
        [1.25, 2.5],
    )


def test_long_ids_survive_a_workbook_and_rounded_ones_are_warned_of(frame, tmp_path):
    data = frame.assign(ID=frame["ID"] + 10**17)
    write_table(data, tmp_path / "ours.xlsx")
    assert len(mc.read_cohort(tmp_path / "ours.xlsx")) == 14
    data.to_excel(tmp_path / "theirs.xlsx", index=False)
    with pytest.warns(UserWarning, match="may have merged|repeat an ID"):
        mc.read_cohort(tmp_path / "theirs.xlsx")
    with pytest.warns(UserWarning, match="may have merged"):
        mc.Cohort.from_frame(data.astype({"ID": float}))


def test_an_ods_file_has_merged_cells_and_no_far_one(frame, tmp_path):
    frame.set_index(["ID", "Input"]).to_excel(plain := tmp_path / "a.ods", engine="odf")
    close(mc.read_cohort(plain).y, frame["Output"])
    stray = (
        b'<table:table-row table:number-rows-repeated="900000"><table:table-cell/>'
        b'</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="27"/>'
        b'<table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
    )
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "b.ods", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</table:table>", stray + b"</table:table>"))
    with pytest.raises(ValueError, match="as far as column AB and row 900,058"):
        mc.read_cohort(tmp_path / "b.ods")


@pytest.mark.parametrize(
    ("text", "options", "values", "warning"),
    [
        ("ID,Input,Output\n1,0,TRUE\n1,1,false\n", {}, [1, 0], None),
        (
            "ID,Input,Output,EVID,MDV\n1,0,0,1,1\n1,1,8,0,0\n1,2,0,0,1\n",
            {},
            [8],
            "2 rows that EVID",
        ),
        ("ID,Input,Output\n1,0,3\n1,1,4\nSource: a survey\n", {}, [3, 4], "line. from 4"),
        ("ID,Input,Output\n1,0,3\n1,1,4\n\nKey\n:,no figure\n", {}, [3, 4], "line. from 5"),
        ("a/b,c,Input,Output\nA,1,0,3\nB,1,0,4\n", {"id": ["a/b", "c"]}, [3, 4], None),
        ("ID,1,2\nA,3,4\nB,,\n", {"wide": True}, [3, 4], "no measurement of individual 'B'"),
        ("ID,Input,Output\nA,0,3\nB,0,\n", {}, [3], "no measurement of individual 'B'"),
        (
            "Arm,ID,1,2\nA,1,3,4\nA,2,1,2\nB,1,5,6\nB,2,7,8\n",
            {"wide": True},
            [3, 5, 4, 6, 1, 7, 2, 8],
            "'Arm'",
        ),
    ],
)
def test_layouts_of_a_trade(tmp_path, text, options, values, warning):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext() as caught:
        assert read(text, tmp_path, **options).y.tolist() == values
    assert warning != "'Arm'" or any("pooled" in str(item.message) for item in caught)


@pytest.mark.parametrize("time", ["age", "time"])
def test_each_wave_may_have_its_own_times(tmp_path, time):
    text = f"id,{time}1,{time}2,score1,score2\n1,6.5,8,3,4\n2,7,,2,\n"
    cohort = read(text, tmp_path, "id", time, "score", wide=True)
    assert (cohort.x[:, 0].tolist(), cohort.y.tolist()) == ([6.5, 8, 7], [3, 4, 2])


def test_other_scripts_stay_text_in_the_reports_pictures():
    def picture(name):
        return pictures.embedded([lambda plot, ax: ax.set_ylabel(name)], (2, 2))

    assert picture("Poids \u00e9").startswith("data:image/png")
    kind, _, content = picture("\u4f53\u91cd").partition(",")
    assert kind == "data:image/svg+xml;base64"
    assert "\u4f53\u91cd</text>" in base64.b64decode(content).decode()
