"""Break a copy of the code in one place at a time, and see whether the tests notice."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ALGEBRA = "tests/test_formulas.py tests/inference/test_solvers.py tests/inference/test_passes.py"
FORECASTS = "tests/prediction/test_prediction.py tests/test_formulas.py tests/test_metrics.py"
ESTIMATES = "tests/events/test_estimates.py"
READERS = "tests/data/files"

# The file, its text, what that becomes, and the tests.
MUTATIONS = [
    (
        "core/hyper_posterior.py",
        "- log_determinant(self._factor)",
        "+ log_determinant(self._factor)",
        ALGEBRA,
    ),
    ("core/sums.py", "self.counts @ self.proportions.log()", "0 * self.counts.sum()", ALGEBRA),
    ("core/sums.py", "n_individuals.log() / 2", "n_individuals.log()", ALGEBRA),
    ("core/terms.py", "self.log_det + self.trace", "self.log_det - self.trace", ALGEBRA),
    ("core/terms.py", "None], alpha=-0.5)", "None], alpha=-1)", ALGEBRA),
    ("inference/quadratic_terms.py", "self.chunk.lengths()", "self.chunk.x.shape[1]", ALGEBRA),
    (
        "inference/cohort_pass.py",
        "probabilities * (terms.members < size)",
        "probabilities",
        ALGEBRA,
    ),
    ("core/hyper_posterior.py", "+ self.reduced @ other", "- self.reduced @ other", ALGEBRA),
    ("core/solvers.py", "columns.where(self._mask[..., None], 0.0)", "columns", ALGEBRA),
    (
        "core/sums.py",
        "transform.mT.bmm(precision).bmm(transform)",
        "transform.bmm(precision).bmm(transform.mT)",
        ALGEBRA + " tests/fitting/test_online.py",
    ),
    ("prediction/priors.py", "self.marginal), chunk.mask)", "self.marginal), None)", FORECASTS),
    (
        "prediction/priors.py",
        "self._cross[1] + block.process",
        "0 * self._cross[1] + block.process",
        FORECASTS,
    ),
    ("core/conditioning.py", "(before - fall)", "(before - fall / 2)", FORECASTS),
    (
        "prediction/integration.py",
        "self.covariance + share * between",
        "self.covariance",
        "tests/prediction/test_integration.py",
    ),
    ("prediction/forecaster.py", "self.scores * self.update_memberships", "self.scores", FORECASTS),
    ("prediction/forecast.py", "latent.noise * noise", "latent.noise", FORECASTS),
    (
        "prediction/conditioning.py",
        "+ self.block.observations.log_jacobian",
        "- self.block.observations.log_jacobian",
        "tests/likelihoods/test_exact_values.py",
    ),
    (
        "events/hazard.py",
        "variance @ (slopes.square() / 2)",
        "variance @ slopes.square()",
        "tests/events/test_delayed_entry.py",
    ),
    (
        "events/expected_survival.py",
        "- log_determinant(factor) / 2",
        "+ log_determinant(factor) / 2",
        "tests/events/test_delayed_entry.py",
    ),
    (
        "prediction/risk.py",
        "log_weights - self._log_reaching_entry",
        "log_weights + self._log_reaching_entry",
        ESTIMATES + " -k direct",
    ),
    (
        "prediction/risk.py",
        "(log_alive + log_weights)",
        "(0 * log_alive + log_weights)",
        ESTIMATES + " -k direct",
    ),
    (
        "prediction/risk.py",
        "self._never_falling(result)",
        "result",
        "tests/events/test_delayed_entry.py -k falls",
    ),
    (
        "diagnostics/survival.py",
        "(time >= self.end)",
        "(time > self.end)",
        "tests/events/test_scores.py",
    ),
    ("events/times.py", "values - origins", "values + origins", "tests/events/test_columns.py"),
    (
        "events/follow_up.py",
        "cohort.columns[self.entry].mask(is_later[cohort.owner])",
        "cohort.columns[self.entry]",
        "tests/events/test_no_future.py -k entry",
    ),
    (
        "data/files/dates.py",
        '(match["a"], match["b"]) if dayfirst',
        '(match["a"], match["b"]) if not dayfirst',
        READERS,
    ),
    ("data/files/values.py", '3600 * amounts.get("h", 0)', '60 * amounts.get("h", 0)', READERS),
    ("data/files/reader.py", "times.where(measured).groupby", "times.groupby", READERS),
    ("data/files/r_data.py", "levels.reindex(values - 1)", "levels.reindex(values)", READERS),
    ("data/files/visits.py", '"weeks": (7.0,', '"weeks": (5.0,', READERS),
]


def is_caught(copy: Path, name: str, old: str, new: str, tests: str) -> bool:
    text = (path := copy / "magmaclust_torch" / name).read_text()
    if old not in text:
        raise SystemExit(f"{name} no longer holds {old!r}. Bring this list up to date.")
    path.write_text(text.replace(old, new, 1))
    command = [sys.executable, "-B", "-m", "pytest", "-xq", *tests.split()]
    status = subprocess.run(command, cwd=copy, capture_output=True, check=False).returncode
    path.write_text(text)
    return status == 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", help="of the mutations; by default all")
    with tempfile.TemporaryDirectory() as folder:
        ignored = shutil.ignore_patterns(".*", "__pycache__", "site")
        copy = shutil.copytree(ROOT, Path(folder) / "copy", ignore=ignored)
        for number in parser.parse_args().numbers or range(len(MUTATIONS)):
            verdict = "caught" if is_caught(copy, *MUTATIONS[number]) else "MISSED"
            print(number, verdict, *MUTATIONS[number][:2], flush=True)


if __name__ == "__main__":
    main()
