"""Observations that are not Gaussian: clusters, coverage, agreement with lme4, time and memory."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import common
import families
import numpy as np
import pandas as pd
import scenarios
from memory import peak_mb
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from magmaclust_torch.metrics import match

SCENARIOS = {
    "typos": (3, {"likelihood": "student"}),
    "ceiling2": (2, {"limits": (0, 30)}),
    "counts3": (3, {"likelihood": "poisson"}),
    "skewed2": (2, {"transform": "log"}),
}
PANELS = {
    "cd4": {"transform": "sqrt"},
    "exercise": {"transform": "learnt", "limits": (0, None)},
    "medflies": {"likelihood": "negative_binomial"},
    "seizures": {"likelihood": "negative_binomial"},
    "mmse": {"likelihood": "ordinal", "limits": (0, 30)},
}
GLMER = """
d <- read.csv(commandArgs(TRUE)[1])
for (nodes in c(1, 25)) cat(unlist(lme4::VarCorr(lme4::glmer(
  Output ~ 1 + (1 | ID), d, family = commandArgs(TRUE)[2], nAGQ = nodes))), "")
"""


def clusters(args) -> None:
    common.header("scenario", "options", "mean ARI", "least ARI", "mean ARI of a Gaussian fit")
    for name, (size, options) in SCENARIOS.items():
        rows = []
        for seed in range(10):
            frame = scenarios.make(name, seed)
            truth = frame.groupby("ID")["Cluster"].first()
            models = (common.fit(frame, args.device, size, **own) for own in (options, {}))
            rows.append(
                [adjusted_rand_score(truth, m.memberships().idxmax(axis=1)) for m in models]
            )
        ours, gaussian = np.transpose(rows)
        figures = (f"{value:.3f}" for value in (ours.mean(), ours.min(), gaussian.mean()))
        common.line(name, f"`{options}`", *figures)


def coverage(args) -> None:
    common.header("simulated from", "95% cover", "50% cover", "error of the mean, in spreads")
    for name, (options, _) in families.FAMILIES.items():
        rows = []
        for seed in range(3):
            frame = common.with_roles(families.simulate(name, 600, seed=seed), 200, 5)
            model = common.fit(common.rows(frame, "train"), args.device, 2, **options)
            targets = common.rows(frame, "target")
            forecast = model.predict(common.rows(frame, "observed"), targets)
            matched = match(forecast, targets)
            errors = forecast.mean.cpu().numpy() - targets["Output"]
            shares = [100 * matched.covered(level).mean() for level in (0.95, 0.5)]
            rows.append([*shares, errors.mean() / targets["Output"].std()])
        wide, narrow, bias = np.mean(rows, axis=0)
        common.line(name, f"{wide:.1f}%", f"{narrow:.1f}%", f"{bias:.2f}")


def panels(args) -> None:
    common.header("panel", "options", "CRPS", "95% cover", "intervals below zero")
    for name, options in PANELS.items():
        frame = pd.read_csv(args.data / "panels" / f"{name}.csv")
        targets = common.rows(frame, "target")
        for own in ({}, options):
            model = common.fit(common.rows(frame, "train"), args.device, 2, **own)
            forecast = model.predict(common.rows(frame, "observed"), targets)
            covered = match(forecast, targets).covered(0.95).mean()
            crps, negative = (
                mc.evaluate(forecast, targets)["crps"],
                forecast.to_frame()["Lower"] < 0,
            )
            shares = (f"{share:.0%}" for share in (covered, negative.mean()))
            common.line(name, f"`{own}`" if own else "none", f"{crps.mean():.3g}", *shares)


def glmer(args) -> None:
    common.header("family", "visits", "true variance", "ours", "glmer, Laplace", "glmer, 25 nodes")
    cases = [("poisson", 8, 0.5), ("poisson", 3, 1.0), ("bernoulli", 8, 1.0), ("bernoulli", 4, 4.0)]
    for family, visits, variance in cases:
        rng = np.random.default_rng(0)
        g = np.repeat(0.3 + rng.normal(0, variance**0.5, 500), visits)
        ids, times = np.divmod(np.arange(len(g)), visits)
        frame = pd.DataFrame(
            {"ID": ids, "Input": times, "Output": families.FAMILIES[family][1](g, rng)}
        )
        model = families.level_model(family).to(args.device).fit(frame, tol=1e-7)
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := Path(folder, "cohort.csv"), index=False)
            command = [
                "Rscript",
                "-e",
                GLMER,
                path,
                "poisson" if family == "poisson" else "binomial",
            ]
            theirs = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        values = (model.individual_kernel.constant.item(), *map(float, theirs.split()))
        common.line(family, visits, variance, *(f"{value:.3f}" for value in values))


def one_fit(name: str, size: int, device: str) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    frame, options = families.simulate(name, size, 10, 3), families.FAMILIES[name][0]
    common.fit(families.simulate(name, 20), device, **options)
    runs = 3 if size < 10_000 else 1
    return common.timed(lambda: common.fit(frame, device, **options), runs)[0], peak_mb()


def speed(args) -> None:
    common.header("family", *(f"{size:,}" for size in args.sizes))
    base = None
    for name in ("gaussian", "poisson", "bernoulli", "student", "limits"):
        results = [common.isolated(one_fit, name, size, args.device) for size in args.sizes]
        base = base or results
        pairs = zip(results, base, strict=True)
        common.line(name, *(f"{s:.1f} s ({s / b:.1f}x), {mb:.0f} MB" for (s, mb), (b, _) in pairs))


def main() -> None:
    parts = {part.__name__: part for part in (clusters, coverage, panels, glmer, speed)}
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--sizes", type=int, nargs="+", default=[300, 10_000, 100_000])
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
