import gzip
import sys

import pandas as pd
import pytest

import magmaclust_torch as mc

CLEAN = "ID,Input,Output\n007,0.5,1234.5\n007,2,-3.25\n7,1,12\nNA,1.5,1234567\n"
EXPECTED = [("007", 0.5, 1234.5), ("007", 2, -3.25), ("7", 1, 12), ("NA", 1.5, 1234567)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rows(mc.read_cohort(path, **options))

    return read


def rows(cohort):
    return list(cohort.to_frame().itertuples(index=False, name=None))


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "points in thousands": EUROPEAN.replace("1234567", "1.234.567").replace("1234,", "1.234,"),
    "spaces in thousands": EUROPEAN.replace("1234567", "1\u00a0234\u202f567").replace(
        "-", "\u2212"
    ),
    "commas in thousands": CLEAN.replace("1234567", '"1,234,567"').replace("1234.5", '"1,234.5"'),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Growth, by ID; 2024\nExported today\n\n" + CLEAN,
    "excel hint": "sep=;\n" + EUROPEAN,
    "headers": CLEAN.replace("ID,Input,Output", " id ,INPUT\u00a0, output"),
    "padding": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("Output,", "Output"),
    "write.csv": '"","ID","Input","Output"\n'
    + "".join(f'"{j}",{line}\n' for j, line in enumerate(CLEAN.split()[1:])),
    "write.table": '"ID" "Input" "Output"\n'
    + "".join(f'"{j}" {line.replace(",", " ")}\n' for j, line in enumerate(CLEAN.split()[1:])),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(read, name):
    assert read(VARIANTS[name]) == EXPECTED


def test_whole_numbers_are_ids_as_in_a_frame_and_na_is_a_missing_output(read):
    with pytest.warns(UserWarning, match="Dropped 2 of 4"):
        assert read("ID,Input,Output\n10,1,2.825\n9,1,3.100\n9,2,NA\n9,3,\n") == [
            (9, 1, 3.1),
            (10, 1, 2.825),
        ]


@pytest.mark.parametrize(
    ("names", "page"),
    [
        (["Zoë", "François", "Müller", "Peña"], "cp1252"),
        (["Côte d\u2019Ivoire"], "cp1252"),
        (["Mîdä-Geçvâlâ", "José"], "cp1252"),
        (["Şahin", "Yılmaz", "Doğan"], "cp1254"),
        (["Jānis", "Bērziņš"], "cp1257"),
        (["Γιώργος", "Μαρία"], "cp1253"),
        (["דוד", "שרה", "משה"], "cp1255"),
        (["王伟", "李娜", "张敏"], "cp936"),
        (["김민준", "이서연"], "cp949"),
        (["Zoë", "José", "Müller"], "mac_roman"),
        (["Иван", "Мария", "Сергей"], "cp1251"),
        (["Łukasz", "Paweł", "Dvořák", "Wiśniewski"], "cp1250"),
    ],
)
def test_code_pages_are_detected_and_announced(read, names, page):
    raw = ("ID;Input;Output\n" + "".join(f"{name};1;2\n" for name in names)).encode(page)
    with pytest.warns(UserWarning, match=f"read as {page}.*`encoding`"):
        assert read(raw) == [(name, 1, 2) for name in sorted(names)] == read(raw, encoding=page)


def test_a_row_without_an_id_or_a_value_leaves_the_ids_whole(read):
    with pytest.warns(UserWarning, match="Dropped 1"):
        assert repr(read("ID,Input,Output\n,4,\n1,2,3\n")[0][0]) == "1"


def test_a_column_name_settles_the_code_page(read):
    assert read("ID,Věk,Output\n1,2,3\n".encode("cp1250"), inputs="věk") == [(1, 2, 3)]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d.%m.%y",
        "%d-%b-%y",
        "%d %B %Y",
        "%b %d, %Y",
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%S",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates_in_their_usual_spellings(read, spelling):
    dates = pd.to_datetime(["2024-01-02", "2024-01-25"])
    text = "ID;Input;Output\n" + "".join(f"1;{date.strftime(spelling)};5\n" for date in dates)
    assert [row[1] for row in read(text)] == list(dates)


def test_durations_and_zones(read):
    assert read("ID,Input,Output\n1,01:30:00,5\n")[0][1] == pd.Timedelta(minutes=90)
    assert read("ID,Input,Output\n1,2024-01-02T03:00:00+01:00,5\n")[0][1] == pd.Timestamp(
        "2024-01-02 02:00", tz="UTC"
    )


@pytest.mark.parametrize(
    ("line", "option", "readings"),
    [
        (
            "1;01/02/2024;5",
            "dayfirst",
            {True: (1, pd.Timestamp("2024-02-01"), 5), False: (1, pd.Timestamp("2024-01-02"), 5)},
        ),
        ("1;2;1,234", "decimal", {",": (1, 2, 1.234), ".": (1, 2, 1234)}),
        ("1;2;1.234", "decimal", {",": (1, 2, 1234), ".": (1, 2, 1.234)}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, line, option, readings):
    text = f"ID;Input;Output\n{line}\n"
    with pytest.raises(ValueError, match=f"on line 2.*`{option}`"):
        read(text)
    for choice, expected in readings.items():
        assert read(text, **{option: choice}) == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("ID,Input,Output\n", "no rows"),
        ("Title\nname,age,kg\na,1,2\nb,1,2\n", "no column 'ID'.*'name', 'age', 'kg'"),
        ("ID,Input,Output,output\n".replace("Output", "OUTPUT") + "1,2,3,4\n", "Several columns"),
        ("ID,Input,Output\n1,2,3\n1,3,4,5\n", "Line 3 has 4 fields"),
        ("ID,Input,Output\n1,2,3,5\n2,3,4,5\n".replace("\n2,", "\n1,"), "Line 2 has 4 fields"),
        ("ID,Input,Output\nann,2,3,5\nbob,3,4,5\n", "Line 2 has 4 fields"),
        ('ID,Input,Output\n"1,2,3\n1,3,4\n', "Line 2.*quotation"),
        ("ID,Input,Output\n1,2,3\n1,3,<LOD\n", "'<LOD' on line 3"),
        ("ID;Input;Output\n1;2;3,5\n1;3;4.5\n", "not a number with the decimal mark"),
        ("ID,Input,Output\n1,13/01/2024,3\n1,01/13/2024,4\n", "not a date like the others"),
        ("ID,Input,Output\n1,13/01/55,3\n", "unclear about its year"),
        ("ID,Input,Output\n1,2,3\n,3,4\n", "'ID' is missing for row 3"),
        ("ID,Input,Output\n1,2,Inf\n", "infinite"),
        ("ID,Input,Output\n1,2,3\nTotal,2,3\n", "Line 3 looks like a row of totals"),
        ("ID,Input,Output\nZoë,2,3\nZoë,3,3\n".encode() + b"\xe9,1,1", "line 4 is not"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save it as"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("ID,Input,Output\n좝돋빳,1,2\n".encode("cp949"), "cp936.*cp949.*`encoding`"),
        (b"PAR1 cut short", "damaged Parquet"),
    ],
)
def test_bad_files_are_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("header", ["0,1.5,3", "week 0,week 1.5,week 3", "X0,X1.5,X3"])
def test_wide_form(read, header):
    with pytest.warns(UserWarning, match=r"\['Sex'\] are not headed by a time"):
        found = read(f"ID,Sex,{header}\na,f,1,,3\nb,m,NA,5,6\n", wide=True)
    assert found == [("a", 0, 1), ("a", 3, 3), ("b", 1.5, 5), ("b", 3, 6)]


def test_wide_form_with_dates_and_two_series(read):
    assert read("ID;2024-01-05;2024-02-05\na;1,5;2\n", wide=True)[0] == (
        "a",
        pd.Timestamp("2024-01-05"),
        1.5,
    )
    with pytest.raises(ValueError, match="several ways"):
        read("ID,kg1,kg2,cm1,cm2\na,1,2,3,4\n", wide=True)


def test_parquet_and_xlsx(tmp_path, monkeypatch):
    frame = pd.DataFrame(EXPECTED, columns=["id", "Input ", "Output"]).assign(
        Day=pd.date_range("2024-01-02", periods=4)
    )
    frame.set_index("id").to_parquet(tmp_path / "data.parquet")
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Data", startrow=2)
    for name in ("data.parquet", "data.xlsx"):
        assert rows(mc.read_cohort(tmp_path / name)) == EXPECTED
        assert [row[1] for row in rows(mc.read_cohort(tmp_path / name, inputs="Day"))] == frame[
            "Day"
        ].tolist()
    with pd.ExcelWriter(tmp_path / "data.xlsx", mode="a") as book:
        frame[:1].to_excel(book, sheet_name="More")
    with pytest.raises(ValueError, match="Choose one with `sheet`"):
        mc.read_cohort(tmp_path / "data.xlsx")
    assert rows(mc.read_cohort(tmp_path / "data.xlsx", sheet="More")) == EXPECTED[:1]
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pip install python-calamine.*\[xlsx\]"):
        mc.read_cohort(tmp_path / "data.xlsx")


def test_a_header_alone_is_said_to_have_no_rows(read):
    with pytest.raises(ValueError, match="There are no rows"):
        read("ID,Input,Output,arm\n")
