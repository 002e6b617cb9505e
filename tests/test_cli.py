import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import magmaclust_torch as mc
from magmaclust_torch.cli.arguments import parse
from magmaclust_torch.cli.main import main

from .support import close

COLUMNS = ["--id", "who", "--input", "$age$", "--output", "kg $^^$"]


@pytest.fixture
def run(tmp_path, monkeypatch, parts, capsys):
    monkeypatch.chdir(tmp_path)
    for name, part in zip(("train", "new", "targets"), parts, strict=True):
        part = part.assign(ID=part["ID"].astype(str).replace({"1": "=1+1", "31": "@x"}))
        part.set_axis([*COLUMNS[1::2], "other"], axis=1).to_csv(f"{name}.csv", index=False)

    def run(*words):
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_fit_and_predict_give_the_librarys_results(run, tmp_path, fitted, parts):
    status, out, err = run("fit", "train.csv", "--clusters", "2", "--out", "a/b", *COLUMNS)
    assert status == 0
    assert out.strip() == mc.load("a/b/model.pt").summary()
    assert "Fitting" in err
    assert {path.name for path in files(tmp_path / "a")} == {
        "report.html",
        "model.pt",
        "memberships.csv",
        "mean_processes.csv",
        "clusters.png",
    }
    memberships = pd.read_csv("a/b/memberships.csv", index_col="who")
    close(memberships.loc["'=1+1", ["0", "1"]], fitted.memberships().loc[1])
    means = pd.read_csv("a/b/mean_processes.csv")
    close(means["Mean"], fitted.mean_processes(means["$age$"].unique()).mean.flatten(), 1e-5)

    assert (
        run("predict", "a/b/model.pt", "new.csv", "--at", "-0.1:0.3:0.1", "--out", "range.csv")[0]
        == 0
    )
    rows = pd.read_csv("range.csv").query('who == "\'@x"')
    assert rows["$age$"].tolist() == [-0.1, 0, 0.1, 0.2, 0.3]
    close(rows["Upper"], fitted.predict(parts[1][:6], rows["$age$"]).to_frame()["Upper"], 1e-5)
    assert (
        run("predict", "a/b/model.pt", "new.csv", "--at", "targets.csv", "--out", "own.csv")[0] == 0
    )
    close(pd.read_csv("own.csv")["Mean"], fitted.predict(*parts[1:]).mean, 1e-5)


def test_centiles_slopes_smoothing_and_refits_are_the_librarys(run, parts):
    training, observed, _ = parts
    training.to_csv("old.csv", index=False)
    observed.to_csv("joined.csv", index=False)
    (whole := pd.concat([training, observed])).to_csv("whole.csv", index=False)
    assert run("fit", "old.csv", "--clusters", "2", "--transform", "quantile", "--out", "a")[0] == 0
    model, middle = mc.load("a/model.pt"), round(training["Output"].median())

    def table(file, flags):
        assert (
            run(*f"predict a/model.pt {file} --at 3,8 --out t.csv --force {flags}".split())[0] == 0
        )
        return pd.read_csv("t.csv")

    rows = table("joined.csv", f"--curve --quantiles 0.1 0.9 --below {middle} --above {middle}")
    curve = model.predict(observed, [3, 8], noise=False)
    close(rows["Quantile 0.9"], curve.quantile(0.9), 1e-5)
    close(rows[f"P(<= {middle})"], curve.cdf(middle), 1e-5)
    close(rows[f"P(> {middle})"], 1 - curve.cdf(middle), 1e-5)
    close(
        table("joined.csv", "--slope")["Mean"],
        model.predict(observed, [3, 8], derivative=1).mean,
        1e-5,
    )
    close(
        table("old.csv", "--smooth --curve")["Var"], model.smooth(training, [3, 8]).variance, 1e-5
    )

    status, out, _ = run("fit", "whole.csv", "--from", "a/model.pt", "--out", "b")
    assert status == 0
    assert "moved" in out
    close(mc.load("b/model.pt").memberships(), model.refit(whole).memberships(), 1e-5)


@pytest.mark.slow
def test_choices_dates_and_several_outputs(run, parts):
    frame = parts[0].assign(
        Input=pd.Timestamp("2024-01-01")
        + pd.to_timedelta((9 * parts[0]["Input"]).round(), unit="D")
    )
    frame.assign(Other=np.cos(frame["Output"]), Error=0.01).to_csv("dates.csv")
    known = ["--noise-variance", "Error", "--transform", "none", "--mean-kernel", "rbf"]
    assert run("fit", "dates.csv", "--clusters", "auto", "--out", "auto", *known)[0] == 0
    assert pd.read_csv("auto/selection.csv").query("best")["n_clusters"].item() == 2
    fixed = ["--clusters", "2", "--mean-kernel", "rbf", "--individual-params", "shared"]
    assert run("fit", "dates.csv", "--auto", *fixed, "--out", "searched")[0] == 0
    assert pd.read_csv("searched/selection.csv")["individual_kernel"].nunique() > 3
    assert (
        run("predict", "searched/model.pt", "dates.csv", "--at", "2024-02-01", "--out", "all.csv")[
            0
        ]
        == 0
    )
    average = mc.Selection.load("searched/model.pt").predict(frame, [pd.Timestamp("2024-02-01")])
    close(pd.read_csv("all.csv")["Upper"], average.to_frame()["Upper"])
    assert (
        run(
            "fit",
            "dates.csv",
            *fixed,
            "--output",
            "Output",
            "--output",
            "Other",
            "--out",
            "auto",
            "--force",
        )[0]
        == 0
    )
    assert (
        run(
            "predict",
            "auto/model.pt",
            "dates.csv",
            "--at",
            "2024-02-01:2024-02-15:7D",
            "--out",
            "f.csv",
            "--by-cluster",
        )[0]
        == 0
    )
    forecasts = pd.read_csv("f.csv")
    assert forecasts["Input"].unique().tolist() == ["2024-02-01", "2024-02-08", "2024-02-15"]
    assert len(forecasts) == 30 * 3 * 2 * 2


def test_classify_evaluate_and_other_formats(run, tmp_path, fitted, parts):
    status, out, _ = run("fit", "train.csv", "--out", "a", "--figures", "svg", *COLUMNS)
    assert status == 0
    assert "3 clusters was only a default" in out
    assert "<svg" in (tmp_path / "a" / "clusters.svg").read_text()
    model = mc.load("a/model.pt")
    assert run("classify", "a/model.pt", "new.csv", "--out", "c.xlsx")[0] == 0
    found = pd.read_excel("c.xlsx", index_col="who", engine="openpyxl")
    close(found.loc["'@x", [0, 1, 2]], model.memberships(parts[1]).loc[31])
    expected = mc.evaluate(model.predict(*parts[1:]), parts[2])
    _, out, _ = run(
        "evaluate", "a/model.pt", "new.csv", "--targets", "targets.csv", "--out", "e.parquet"
    )
    close(pd.read_parquet("e.parquet")["crps"].mean(), expected["crps"].mean())
    assert f"{expected['skill_last'].mean():.4g}" in out
    assert "were in the training data" in run("evaluate", "a/model.pt", "train.csv")[2]
    _, _, err = run(
        "predict", "a/model.pt", "new.csv", "--at", "0:99:3", "--out", "f.tsv", "--plot", "f.pdf"
    )
    assert "far outside the training range" in err
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv("f.tsv", sep="\t").shape == (6 * 34, 6)


def test_the_proposed_command_works_and_its_ids_carry_over(run, parts):
    frame = parts[0].rename(columns={"Input": "Day", "Output": "kg", "ID": "patient"})
    frame.assign(arm=frame["patient"] % 2, patient=frame["patient"] // 2).to_csv(
        "arms.csv", index=False
    )
    _, _, err = run("fit", "arms.csv", "--clusters", "1", "--out", "a")
    words = shlex.split(err.partition("This will probably work: magmaclust")[2])
    assert words[-6:] == ["--id", "patient", "--input", "Day", "--output", "kg"]
    status, _, err = run(*words, "--id", "arm", "--since-first", "--where", "patient!=0")
    assert status == 0
    out = run("classify", "a/model.pt", "arms.csv")[1]
    assert out.split()[:4] == ["patient/arm", "Cluster", "0", "0/1"]


def test_bad_input_gives_one_line_and_touches_nothing(run, tmp_path, monkeypatch):
    monkeypatch.setattr("magmaclust_torch.cli.inputs._MAX_ROWS", 5_000_000)
    fit = ["fit", "train.csv", "--quiet", *COLUMNS]
    assert run(*fit, "--clusters", "2", "--out", "done") == (
        0,
        mc.load("done/model.pt").summary() + "\n",
        "",
    )
    (tmp_path / "odd.csv").write_text("ID;Input;Output\n1;01/02/2024;3\n")
    predict = ["predict", "done/model.pt", "new.csv", "--out", "f.csv", "--at"]
    before = files(tmp_path)
    for words, message in (
        (["fit", "absent.csv", "--out", "x"], "absent.csv: No such file"),
        (["fit", "train.csv", "--out", "x"], "--id, --input and --output"),
        (["fit", "odd.csv", "--out", "x"], "--dayfirst or --monthfirst"),
        (["fit", "train.csv", *COLUMNS, "--out", "x", "--clusters", "31"], "Lower --clusters"),
        ([*fit, "--out", "x", "--clusters", "0"], "not a count"),
        ([*fit, "--out", "x", "--mean-kernel", "gauss"], "no kernel 'gauss'"),
        ([*fit, "--out", "x", "--device", "abacus"], "--device cpu"),
        ([*fit, "--out", "done"], "--force"),
        ([*fit, "--out", "train.csv/x"], "not a folder"),
        ([*fit, "--out", "done", "--force", "--seed", "-1"], "--seed"),
        ([*predict, "20:10:1"], "START:STOP:STEP"),
        ([*predict, "1:2:0"], "START:STOP:STEP"),
        (
            [*predict[:2], "train.csv", *predict[3:], "0:9:1e-4", "--by-cluster"],
            "30 individuals make",
        ),
        ([*predict, "1", "--out", "./new.csv", "--force"], "is an input of this command"),
        ([*predict, "1", "--out", "done/model.pt", "--force"], "cannot be written as .pt"),
        ([*predict, "1", "--plot", "f.gif"], "End --plot in"),
        ([*fit, "--out", "x", "--effects", "open(kg)"], "of --effects"),
        ([*predict, "1", "--level", "95"], "--level"),
        (["predict", "train.csv", *predict[2:], "1"], "not a model"),
        ([], "required"),
    ):
        status, out, err = run(*words)
        assert (status, out, err.count("\n")) == (2, "", 1), words
        assert message in err
    assert files(tmp_path) == before
    assert not (tmp_path / "x").exists()


def test_the_demo_scores_and_draws_without_replacing(run, tmp_path):
    (tmp_path / "magmaclust-demo.png").write_text("mine")
    status, out, _ = run("demo")
    assert status == 0
    assert all(word in out for word in ("cluster", "ARI", "mse", "coverage"))
    assert (tmp_path / "magmaclust-demo.png").read_text() == "mine"
    assert (tmp_path / "magmaclust-demo-2.png").read_bytes().startswith(b"\x89PNG")


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "magmaclust_torch", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--clusters" in done.stdout
    assert not {"torch", "pandas", "numpy"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_an_interrupted_search_says_how_to_shorten_it(parts, tmp_path, monkeypatch, capsys):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    parts[0].to_csv(data := tmp_path / "data.csv", index=False)
    words = ["fit", str(data), "--clusters", "auto", "--out", str(tmp_path / "out")]
    with monkeypatch.context() as patch:
        patch.setattr("magmaclust_torch.selection.fitter.Fitter.fit", interrupt)
        assert main(words) == 130
    advice = capsys.readouterr().err.partition("try ")[2].partition(",")[0].split()
    assert parse([*words, *advice]).individual_kernel == "trend"
