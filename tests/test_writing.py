"""Files that we write: beside other runs, after killed ones, and on a full disk."""

import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

from magmaclust_torch.cli.main import main
from magmaclust_torch.cli.results import staged, write_table
from magmaclust_torch.runtime.writing import atomic_write

resource = pytest.importorskip("resource")


@pytest.fixture
def classify(fitted, parts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("model.pt")
    parts[1].to_csv("new.csv", index=False)
    return lambda *flags: main(["classify", "model.pt", "new.csv", "--out", *flags])


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_replacing_keeps_permissions(fitted, classify, tmp_path, mode):
    assert classify("out.csv") == 0
    for name in ("model.pt", "out.csv"):
        (tmp_path / name).chmod(mode)
    fitted.save("model.pt")
    assert classify("out.csv", "--force") == 0
    assert {(tmp_path / n).stat().st_mode & 0o777 for n in ("model.pt", "out.csv")} == {mode}


def test_of_two_runs_into_one_place_the_second_to_end_fails(tmp_path):
    def slow_run():
        with staged(tmp_path / "out", force=False, results=["a", "b"]) as slow:
            (slow / "a").write_text("slow")
            with staged(tmp_path / "out", force=False, results=["a", "b"]) as quick:
                (quick / "b").write_text("quick")

    with pytest.raises(ValueError, match="--force"):
        slow_run()
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "b"]


def test_a_full_disk_is_an_os_error_and_loses_nothing(fitted, classify, tmp_path):
    before, limits = (tmp_path / "model.pt").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        for size in range(1024, len(before), 1024):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
            with pytest.raises(OSError, match="too large"):
                fitted.save("model.pt")
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
        status = classify("out.xlsx")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    assert (tmp_path / "model.pt").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.pt", "new.csv"]


@pytest.mark.slow
def test_a_killed_runs_files_are_cleared_and_a_living_ones_are_not(tmp_path):
    program = (
        "import sys; from magmaclust_torch.runtime.writing import atomic_write\n"
        "with atomic_write(sys.argv[1]): print(flush=True); input()"
    )
    command = [sys.executable, "-c", program, tmp_path / "theirs"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for count in (2, 1):
            with atomic_write(tmp_path / "ours"):
                pass
            assert len(list(tmp_path.iterdir())) == count
            other.kill()
            other.wait()


def test_an_id_that_is_spelt_like_a_spreadsheets_error_stays_text(tmp_path):
    write_table(pd.DataFrame({"ID": ["#N/A", "#REF!"]}), path := tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(path).active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [("#N/A", "s"), ("#REF!", "s")]
