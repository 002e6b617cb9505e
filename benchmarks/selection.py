"""`select_model` on the real cohorts. It sees the training rows alone; the rest give the score."""

import common
import pandas as pd

import magmaclust_torch as mc


def run(name: str, frame: pd.DataFrame, device: str) -> None:
    training, holdout = common.rows(frame, "train"), "random" if name == "co2" else "last"
    single = common.timed(lambda: common.fit(training, device, n_init=1), 3)[0]
    seconds, result = common.select(training, holdout, device)
    scores, chosen = common.scores(result.best, frame), result.table.iloc[0]
    mse = f"{scores['mse'].mean():.2f}"
    if "Brunei" in scores.index:
        mse += f" ({scores['mse'].drop('Brunei').mean():.2f} without Brunei)"
    options = chosen[
        ["n_clusters", "mean_kernel", "individual_kernel", "mean_params", "individual_params"]
    ]
    quality = [mse, f"{scores['nlpd'].mean():.3f}", f"{100 * scores['coverage'].mean():.1f}"]
    cost = [f"{seconds:.0f}", f"{seconds / single:.0f}"]
    widening = common.widening(result.best, frame)
    common.line(name, *quality, widening, *cost, ", ".join(map(str, options)))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", default="", help="run the cohorts with this in their name")
    args = parser.parse_args()
    frames = {name: pd.read_csv(args.data / f"{name}.csv") for name in common.REAL}
    frames["simulated, 100 x 30"] = common.with_roles(mc.simulate(300), 100, 20)
    common.header(
        "data",
        "MSE",
        "NLPD",
        "coverage (%)",
        "`variance_scale` (coverage at 1)",
        "seconds",
        "in single fits",
        "chosen: clusters, kernels, sharing",
    )
    for name, frame in frames.items():
        if args.only in name:
            run(name, frame, args.device)


if __name__ == "__main__":
    main()
