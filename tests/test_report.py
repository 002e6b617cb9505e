"""The report, as text and in a browser."""

import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import magmaclust_torch as mc

HOSTILE = "<script>document.title = 'ran'</script>"


@pytest.fixture(scope="module")
def page(parts, tmp_path_factory):
    frame = parts[0].assign(ID=parts[0]["ID"].astype(str).replace({"1": HOSTILE}))
    frame.loc[3, "Output"] += 80
    frame.loc[25, "Output"] = None
    frame = frame.rename(columns={"Output": "<b>kg</b> $^$ {{ 6 * 7 }}"})
    with pytest.warns(UserWarning, match="Dropped 1"):
        cohort = mc.Cohort.from_frame(frame, output=frame.columns[2])
    model = mc.MagmaClust(2, likelihood="student").fit(cohort, n_init=1)
    return model, mc.write_report(model, cohort, tmp_path_factory.mktemp("report") / "report.html")


def test_it_says_what_was_read_found_and_doubted(page):
    model, path = page
    text = " ".join(path.read_text().split())
    assert " ".join(model.summary().split())[-40:] in text
    for words in (
        "Dropped 1 of 300 rows",
        "was set before the fit",
        "wild values",
        "Repeating the last value",
        f"magmaclust_torch {mc.__version__}",
        "&lt;b&gt;kg&lt;/b&gt; $^$ {{ 6 * 7 }}",
    ):
        assert words in text
    assert re.search(r"Expected</th>.*<td>&lt;script&gt;", text)
    assert not re.search(r"<script|<b>|ELBO|https?://", re.sub(r"base64,[^\"]*", "", text))
    assert HOSTILE[:8] not in model._repr_html_()
    assert "&lt;b&gt;kg" in model._repr_html_()


def test_a_browser_shows_text_as_text_and_prints_it(page, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        pytest.skip("Chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += [
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags,
        "--dump-dom",
        f"--print-to-pdf={tmp_path / 'a.pdf'}",
        page[1].as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert "<title>&lt;b&gt;kg" in dom
    assert "<script" not in dom
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert 2 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 6
    assert pdf.count(b"/Subtype /Image") >= dom.count("<img") == 3


def test_a_search_is_explained_even_without_matplotlib(parts, tmp_path, monkeypatch):
    fixed = dict.fromkeys(("likelihood", "transform", "limits")) | {"individual_params": "shared"}
    result = mc.select_n_clusters(
        parts[0], [1, 2, 3], mean_kernel="rbf", individual_kernel="rbf", **fixed
    )
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    text = mc.write_report(result, parts[0], tmp_path / "report.html").read_text()
    for words in ("2 (chosen)", "We compared 1 to 3 clusters", "drawing needs matplotlib"):
        assert words in text


def test_single_visits_dates_and_two_inputs(parts, tmp_path):
    frame = parts[0].groupby("ID").sample(1, random_state=0).eval("Dose = ID % 4")
    frame["Input"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["Input"].round(), unit="D")
    cohort = mc.Cohort.from_frame(frame, inputs=["Input", "Dose"])
    text = mc.write_report(mc.MagmaClust(1).fit(cohort), cohort, tmp_path / "r.html").read_text()
    assert "Too few individuals have several measurements" in text
    assert re.search(r"2024-01-\d\d to 2024-01-\d\d", text)
