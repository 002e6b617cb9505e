"""The examples, and the code in the README and the manual."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

import magmaclust_torch as mc
from docs import pages

from . import children
from .support import ROOT

PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python\n" in path.read_text()
]


@pytest.mark.parametrize(
    "name", ["seasonal_kernels", "time_warping", "gating_network", "several_outputs"]
)
def test_an_example_shows_its_gain(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    without, with_it = map(float, re.findall(r"NLPD (-?[\d.]+)", capsys.readouterr().out))
    assert with_it < without - 0.1


@pytest.mark.filterwarnings("ignore")
def test_a_fitted_model_is_a_prior_for_gpytorch_and_botorch(capsys):
    runpy.run_path(str(ROOT / "examples" / "prior_for_gpytorch.py"), run_name="__main__")
    gap, chosen, best = map(float, re.findall(r"\d[\d.]*\d|\de-\d+", capsys.readouterr().out))
    assert gap < 1e-6
    assert abs(chosen - best) < 1


def test_the_classifier_example_learns_from_simulated_records(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["classifier.py"])
    runpy.run_path(str(ROOT / "examples" / "classifier.py"))
    assert float(re.search(r"AUROC (.*)", capsys.readouterr().out)[1]) > 0.75


def test_the_swimmers_example_splits_a_plain_file(tmp_path, monkeypatch, capsys):
    mc.simulate(100, n_points=15).to_csv(tmp_path / "swimmers.csv")
    monkeypatch.setattr(sys, "argv", ["swimmers.py", str(tmp_path / "swimmers.csv")])
    runpy.run_path(str(ROOT / "examples" / "swimmers.py"))
    assert float(re.search(r"coverage +([\d.]+)", capsys.readouterr().out)[1]) > 0.85


@pytest.mark.slow
def test_the_outcomes_example_draws_every_case(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["outcomes.py", str(tmp_path / "picture.png")])
    runpy.run_path(str(ROOT / "examples" / "outcomes.py"))
    assert capsys.readouterr().out.count("Lower") == 10
    assert (tmp_path / "picture.png").stat().st_size > 50_000


def torchrun(name):
    """Run an example as its docstring says, and return what it prints."""
    *options, script = re.search(r"torchrun (.*)", (ROOT / "examples" / name).read_text())[
        1
    ].split()
    port = f"--master-port={children.free_port()}"
    return children.run((children.torchrun, port, *options, str(ROOT / script)))


@pytest.mark.slow
def test_the_distributed_example_runs_as_it_says():
    first, second = re.findall(r"1000 individuals, proportions (.*)", torchrun("distributed.py"))
    assert first == second


@pytest.mark.slow
def test_the_data_parallel_example_learns_alike_on_both_ranks():
    output = torchrun("data_parallel.py")
    first, second = (re.findall(rf"Rank {rank}, .* loss (.*)", output) for rank in (0, 1))
    assert first == second
    assert float(first[-1]) < float(first[0]) - 0.2


@pytest.mark.filterwarnings("ignore")
def test_the_lightning_example_resumes_where_it_was(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(str(ROOT / "examples" / "lightning_module.py"), run_name="__main__")
    first, resumed, whole = map(float, re.findall(r"loss (.*)", capsys.readouterr().out))
    assert resumed == whole < first


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_of_a_page_runs_and_draws_its_pictures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    assert "mc" in pages.run(page)


def test_the_notebook_and_the_reference_are_up_to_date():
    assert (pages.DOCS / "tutorial.ipynb").read_text() == pages.notebook(pages.DOCS / "tutorial.md")
    text = (pages.DOCS / "reference.md").read_text()
    names = {*mc.__all__, *mc.plot.__all__} - {"plot"}
    assert names <= set(re.findall(r"^::: .*\.(\w+)$", text, re.MULTILINE))


def test_the_reference_has_every_public_member_and_the_links_hold():
    # The reference shows the members that have docstrings.
    classes = mc.MagmaClust, mc.MagmaClustLayer, mc.Batch, mc.Prediction, mc.Cohort, mc.Selection
    members = [(name, m) for cls in classes for name, m in vars(cls).items() if name[0] != "_"]
    assert [name for name, member in members if member is not None and not member.__doc__] == []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
