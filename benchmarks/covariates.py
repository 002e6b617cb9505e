"""Whether the intervals of coefficients cover, and agree with lme4's. The latter needs R."""

import io
import re
import subprocess
import warnings
from argparse import Namespace

import common
import numpy as np
import pandas as pd
import trials

import magmaclust_torch as mc

# Ours and lme4's. A year and a date are the input in other units, and "born" is a year of birth.
FORMULAS = [
    ("cd4", "drug + prevOI + drug:Input + Input", None),
    ("mmse", "CEP + male + Input", None),
    ("infants", "sex + ga + bw + Input", None),
    ("prothrombin", "treat + Input", None),
    ("cd4", "drug * prevOI * Input", None),
    ("cd4", "drug * Input", "year"),
    ("prothrombin", "treat * Input", "date"),
    ("mmse", "CEP * born + male * Input", None),
    ("mmse", "male * bs(Input, df=4)", None),
    ("infants", "sex * bs(Input, df=5) + poly(ga, 2)", "date"),
]
# Time is standardised inside the random slope alone, where lmer's optimiser needs it.
LMER = """suppressMessages({{library(lme4); library(splines)}}); d <- read.csv(file("stdin"))
d$t <- drop(scale(d$Input))
write.csv(coef(summary(lmer(Output ~ {} + (t | ID), d, REML = FALSE))))"""
CENTRES = {
    "16 of 12, half treated": (np.full(16, 12), 8),
    "16 of 4 to 34, half treated": (np.r_[4:35:4, 6:35:4], 8),
    "16 of 12, a quarter treated": (np.full(16, 12), 4),
}


def one_set(seed: int, weighted: bool, device: str) -> np.ndarray:
    frame, options = trials.simulate(500 if weighted else 250, seed), trials.OPTIONS
    if weighted:  # Those who end high are sampled three times as often.
        is_high = frame.groupby("ID")["Output"].transform("last") > 1.5
        draws = np.random.default_rng([seed, 1]).random(500).repeat(5)
        frame = frame.assign(w=np.where(is_high, 1.0, 3.0))[is_high | (draws < 1 / 3)]
        options = options | {"weights": "w"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = mc.MagmaClust(2, **options).to(device).fit(frame, progress=False)
    table, rising = trials.against_truth(model), int(model.mean_processes([4.0]).mean.argmax())
    later = model.compare(frame, "later").iloc[[rising]].assign(truth=trials.GAIN)
    table = pd.concat([table, later])
    people = frame.groupby("ID")["later"].first()
    plain = people[model.memberships().idxmax(axis=1) == rising].mean() - trials.GAIN
    covered = (table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])
    error = (table["estimate"] - table["truth"]) * np.sign(table["truth"])
    extras = np.resize([plain, model.memberships().max(axis=1).mean()], len(table))
    return np.array([covered, error, table["se"], extras], dtype=float)


def coverage(args: Namespace, weighted: bool = False) -> None:
    results = common.over(one_set, range(args.sets), weighted, args.device)
    covered, error, se, extras = results.transpose(1, 2, 0)
    names = [
        f"{part}: {term}" + f", cluster {k}" * (part == "cluster_effects")
        for part, term, k in trials.TRUTH
    ]
    common.header(
        "parameter", "95% cover", "bias, in standard errors", "standard error over spread"
    )
    for name, *own in zip([*names, "proportion", "later outcome"], covered, error, se, strict=True):
        hits, errors, spread = own[0].mean(), own[1], own[2].mean()
        common.line(
            name, f"{hits:.1%}", f"{errors.mean() / spread:+.2f}", f"{spread / errors.std():.2f}"
        )
    print(
        f"\nMean certainty {extras[1].mean():.2f}. The later outcome's bias is "
        f"{error[-1].mean():+.3f} by BCH, and {extras[0].mean():+.3f} by the likeliest cluster."
    )


def weights(args: Namespace) -> None:
    coverage(args, weighted=True)


def one_nested_set(seed: int, centres: str, n_clusters: int, device: str) -> np.ndarray:
    frame = trials.in_centres(seed, *CENTRES[centres], slope=0.8 * (n_clusters > 1))
    options, truth, covered = {"individual_kernel": "constant"}, trials.NESTED_TRUTH, []
    for nested_in in ("centre", None):
        model = mc.MagmaClust(
            n_clusters, effects="arm + age + dose", nested_in=nested_in, **options
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = model.to(device).fit(frame, n_init=1, progress=False).coefficients()
        rows = table.set_index("term").loc[list(truth)]
        covered += list(
            rows["lower"].le(list(truth.values())) & rows["upper"].ge(list(truth.values()))
        )
    return np.array(covered[:4])


def nested(args: Namespace) -> None:
    common.header("centres", "clusters", "arm", "age", "dose", "arm, without `nested_in`")
    for centres in CENTRES:
        for count in (1, 2):
            covered = common.over(one_nested_set, range(args.sets), centres, count, args.device)
            common.line(centres, count, *(f"{share:.1%}" for share in covered.mean(0)))


def lme4(args: Namespace) -> None:
    common.header(
        "panel", "terms", "input", "largest gap, in standard errors", "ratio of standard errors"
    )
    for name, terms, time in FORMULAS:
        frame = common.rows(pd.read_csv(args.data / "panels" / f"{name}.csv"), "train").dropna()
        frame["born"] = 1989 - frame.groupby("ID")["Input"].transform("min")
        years = frame["Input"] / (12 if name == "cd4" else 1)
        frame["Input"] = {None: frame["Input"], "year": 1990 + years}.get(
            time, 7305 + 365.25 * years
        )
        output = subprocess.run(
            ["Rscript", "-e", LMER.format(terms)],
            input=frame.to_csv(index=False), capture_output=True, text=True, check=True,
        )  # fmt: skip
        theirs = pd.read_csv(io.StringIO(output.stdout), index_col=0).rename(index=_plain)
        if time == "date":
            frame["Input"] = pd.to_datetime(frame["Input"], unit="D")
        ours = mc.MagmaClust(1, "linear", "trend", effects=terms).fit(frame).coefficients()
        ours = ours[ours["part"] == "effects"]
        theirs = theirs.loc[ours["term"].map(_plain)].to_numpy()
        gaps = np.abs(ours["estimate"].to_numpy() - theirs[:, 0]) / theirs[:, 1]
        ratios = ours["se"] / theirs[:, 1]
        spread = f"{ratios.min():.3f} to {ratios.max():.3f}"
        common.line(name, f"`{terms}`", time or "as given", f"{gaps.max():.3f}", spread)


def _plain(term: str) -> str:
    """Spell a term alike for both."""
    return ":".join(sorted(re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", term).replace(" ", "").split(":")))


def main() -> None:
    parts = {part.__name__: part for part in (coverage, weights, nested, lme4)}
    parser = common.parser(__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
