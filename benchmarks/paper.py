"""Rerun the experiments of Leroy, Latouche, Guedj and Gey (JMLR 24, 2023). Every set is seeded."""

import warnings
from pathlib import Path

import common
import numpy as np
import oracles
import pandas as pd
from common import ari, mean_se, over
from scipy.interpolate import BSpline
from sklearn.cluster import KMeans
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import magmaclust_torch as mc

PUBLISHED_FORECASTS = {
    "single-task GP": (138, 78.4), 1: (31.7, 84.4), 2: (7.7, 92), 3: (3.7, 95),
    4: (3.2, 94.9), 5: (3.2, 94.4), 6: (3.1, 94.4), 7: (4, 93.6),
    8: (4.7, 93.8), 9: (4.1, 94), 10: (4.5, 94.4),
}  # fmt: skip
PUBLISHED_ARI = {"H00": 0.89, "Hk0": "-", "H0i": "-", "Hki": "-", "A": 0.93}
PAPERS_MODEL = dict.fromkeys(("mean_kernel", "individual_kernel"), "rbf") | {
    "individual_params": "shared",
    **dict.fromkeys(("likelihood", "transform", "limits")),
}
PUBLISHED_VBIC = {50: (100, 90, 74, 58, 52), 100: (100, 96, 84, 80, 68)}
PUBLISHED_MSE = {
    "swimmers_women": (4.9, 4.5, 4.3, 4.2, 4.2, 4.1),
    "swimmers_men": (3, 2.8, 2.8, 2.8, 2.7, 2.8),
    "weight": (5.35, 4.94, 5.01, 4.9, 4.95, 4.85),
    "co2": (34.9, 28.9, 19.6, 15.4, 14, 14.2),
}


def single_task(frame: pd.DataFrame) -> tuple[float, float]:
    observed, targets = (
        common.rows(frame[frame["ID"] == 51], role) for role in ("observed", "target")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GaussianProcessRegressor(
            ConstantKernel() * RBF() + WhiteKernel(0.01), normalize_y=True
        )
        mean, spread = model.fit(observed[["Input"]], observed["Output"]).predict(
            targets[["Input"]], return_std=True
        )
    errors = targets["Output"] - mean
    return (errors**2).mean(), (errors.abs() < 1.96 * spread).mean()


def forecast_set(seed: int, device: str) -> list:
    # The paper scores one new individual in each set; twenty estimate the same mean more closely.
    frame = common.with_roles(mc.simulate(70, common_grid=True, seed=seed), 50, 20)
    models = (common.fit(common.rows(frame, "train"), device, count) for count in range(1, 11))
    return [single_task(frame), *(common.scores(m, frame)[["mse", "wcic"]].mean() for m in models)]


def cluster_set(seed: int, scheme: str, device: str) -> list[float]:
    frame, size = mc.simulate(common_grid=True, scheme=scheme, seed=seed), 4 if scheme == "A" else 3
    options = {
        "mean_params": "cluster" if "k" in scheme else "shared",
        "individual_params": "individual" if "i" in scheme else "shared",
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Clusters .* are empty")
        oracle = (
            mc.MagmaClust(size, **options)
            .to(device)
            .fit(frame, init=frame.groupby("ID")["Cluster"].first())
        )
    model = common.fit(frame, device, size, **options)
    curves = frame.pivot(index="ID", columns="Input", values="Output")
    basis = BSpline.design_matrix(
        curves.columns, np.r_[[0] * 3, np.linspace(0, 10, 6), [10] * 3], 3
    )
    coefficients = np.linalg.lstsq(basis.toarray(), curves.T)[0].T
    splines = KMeans(size, n_init=10, random_state=0).fit_predict(coefficients)
    found = [ari(frame, m.memberships().idxmax(axis=1)) for m in (model, oracle)]
    return [
        *found,
        ari(frame, splines),
        oracle.history["elbo"].max() > model.history["elbo"].max() + 1,
    ]


def vbic_set(seed: int, size: int, true: int, device: str) -> list[bool]:
    frame = mc.simulate(size, true, common_grid=True, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            mc.select_n_clusters(frame, range(1, 7), device=device, progress=False, **options)
            for options in ({}, PAPERS_MODEL)
        ]
    return [result.best.n_clusters == true for result in found]


def real_fit(n_clusters: int, frame: pd.DataFrame, device: str) -> list[str]:
    scores = common.scores(common.fit(common.rows(frame, "train"), device, n_clusters), frame)
    return [
        mean_se(scores["mse"]),
        f"{scores['nlpd'].mean():.2f}",
        *(f"{100 * scores[c].mean():.1f}" for c in ("wcic", "coverage")),
    ]


def authors_set(frame: pd.DataFrame, device: str) -> list[float]:
    training = common.rows(frame, "train")
    model = common.fit(training, device)
    return [
        *common.scores(model, frame)[["mse", "wcic"]].mean(),
        ari(training, model.memberships().idxmax(axis=1)),
    ]


def forecasts(sets: int, data: Path, device: str) -> None:
    results = over(forecast_set, range(sets), device)
    common.header("clusters", "MSE", "published", "WCIC (%)", "published")
    for (name, (mse, wcic)), (ours, covered) in zip(
        PUBLISHED_FORECASTS.items(), results.transpose(1, 2, 0), strict=True
    ):
        common.line(name, mean_se(ours), mse, mean_se(100 * covered, 1), wcic)

    common.header("told the true", "sets", "MSE", "WCIC (%)")
    for count in (sets, 30 * sets):
        results = over(oracles.scores, range(count), 50, 20, 20).transpose(1, 2, 0)
        for told, (mse, covered) in zip(oracles.TOLD, results, strict=True):
            common.line(told, f"{count:,}", mean_se(mse), mean_se(100 * covered, 1))


def clusters(sets: int, data: Path, device: str) -> None:
    common.header(
        "scheme",
        "ARI",
        "published",
        "from the true labels",
        "k-means on splines",
        "sets where the true start ends higher",
    )
    for scheme, published in PUBLISHED_ARI.items():
        ours, oracle, splines, behind = over(cluster_set, range(sets), scheme, device).T
        common.line(
            scheme,
            mean_se(ours, 3),
            published,
            mean_se(oracle, 3),
            mean_se(splines, 3),
            int(behind.sum()),
        )


def vbic(sets: int, data: Path, device: str) -> None:
    common.header("individuals", *(f"K = {true}" for true in range(1, 6)), "mean")
    for size, published in PUBLISHED_VBIC.items():
        hits = 100 * np.array(
            [over(vbic_set, range(sets // 2), size, true, device) for true in range(1, 6)]
        )
        for name, own in zip(("by default", "VBIC alone"), np.moveaxis(hits, 2, 0), strict=True):
            common.line(
                f"{size}, {name}", *(mean_se(row, 0) for row in own), mean_se(own.ravel(), 1)
            )
        common.line("published", *published, f"{np.mean(published):.1f}")


def real(sets: int, data: Path, device: str) -> None:
    common.header("data", "clusters", "published MSE", "MSE", "NLPD", "WCIC (%)", "coverage (%)")
    for name, published in PUBLISHED_MSE.items():
        results = over(real_fit, range(1, 7), pd.read_csv(data / f"{name}.csv"), device)
        for count, cells in enumerate(results, start=1):
            common.line(name, count, published[count - 1], *cells)
    frames = [frame for _, frame in pd.read_csv(data / "paper_simulations.csv").groupby("Dataset")]
    mse, wcic, agreement = over(authors_set, frames[:sets], device).T
    common.header("MSE", "median", "WCIC (%)", "ARI")
    common.line(
        mean_se(mse, 1), f"{np.median(mse):.1f}", mean_se(100 * wcic, 1), mean_se(agreement, 3)
    )


def main() -> None:
    parts = {part.__name__: part for part in (forecasts, clusters, vbic, real)}
    parser = common.parser(__doc__)
    parser.add_argument(
        "--sets", type=int, default=100, help="half as many for the VBIC, as in the paper"
    )
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args.sets, args.data, args.device)


if __name__ == "__main__":
    main()
