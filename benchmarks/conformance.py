"""Each of GPyTorch's modules, in each role, against the exact GP that one cluster is.

That GP's kernel is the mean's, plus the individual's within each ID. It is built in plain GPyTorch
from copies of the fitted modules. Likelihoods that are not Gaussian are held against quadrature.
"""

import argparse
import copy
import itertools
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_dense, to_linear_operator
from linear_operator.utils.errors import NanError, NotPSDError

import magmaclust_torch as mc
from benchmarks import gpytorch_modules as catalogue
from benchmarks.gpytorch_modules import SCALES, Scale

TOLERANCES = {"bound": 0.01, "forecast": 0.01, "gain": 1.0, "reloaded": 1e-6}
"""In nats, standard deviations of a forecast, nats, and those deviations again."""
QUADRATURE = TOLERANCES | {"bound": 0.03, "forecast": 0.25}
"""The bound is then for each observation, and a Gaussian posterior is an approximation."""
KERNEL_ROLES = ("mean_kernel", "individual_kernel")


class Case(NamedTuple):
    """`run` returns the figures that `limits` bound, unless the class is to be `refused`."""

    name: str
    role: str
    scale: str
    run: Callable[[], dict[str, float]]
    refused: bool = False
    limits: dict[str, float] = TOLERANCES

    def __str__(self) -> str:
        return f"{self.name}, {self.role}, {self.scale}"

    def faults(self) -> tuple[list[str], dict[str, float]]:
        torch.manual_seed(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                figures = self.run()
            except Exception as error:
                is_named = isinstance(error, ValueError | TypeError) and self.name in str(error)
                return [] if self.refused and is_named else [repr(error)], {}
        faults = [f"{k} {v:.3g}" for k, v in figures.items() if not v <= self.limits.get(k, 0)]
        return faults + ["it was not refused"] * self.refused, figures


def cohort(scale: Scale, inputs: str) -> tuple[pd.DataFrame, list[str]]:
    """Return 13 individuals with 6 of 12 visits each, and the names of their inputs."""
    rng = np.random.default_rng(0)
    times, ids = np.sort(rng.uniform(0, 1, 12)), np.arange(13).repeat(6)
    visit = np.concatenate([np.sort(rng.permutation(12)[:6]) for _ in range(13)])
    root = np.linalg.cholesky(np.exp(-np.square(times[:, None] - times) / 0.18) + 1e-9 * np.eye(12))
    t, own = times[visit], (rng.normal(size=(13, 12)) @ root.T)[ids, visit]
    y = 2 * t + np.sin(6 * t) + 0.6 * own + rng.normal(0, 0.1 + 0.3 * t)
    x = {
        "time": [scale.origin + scale.span * t],
        "two": [scale.origin + scale.span * t, scale.span * np.cos(9 * t)],
        "ball": [0.6 * t + 0.01, 0.5 * np.cos(9 * t)],
        "means": [scale.origin + scale.span * t, 0 * t],
        "codes": [visit],
        "thirds": [visit // 4],
        "one-hot": np.eye(12)[visit].T,
    }[inputs]
    frame = pd.DataFrame(np.transpose(x).astype(float)).add_prefix("x")
    return frame.assign(ID=ids, Output=scale.level + scale.unit * y), list(frame)


class ExactGP(gpytorch.models.ExactGP):
    """Its `ids` say whose each row is, in the order of training rows and then test rows."""

    def __init__(self, model: mc.MagmaClust, x: torch.Tensor, y: torch.Tensor, ids: Any) -> None:
        parts = model.likelihood, model.prior_mean, model.mean_kernel, model.individual_kernel
        likelihood, *others = copy.deepcopy(parts)
        super().__init__(x, y, likelihood)
        (self.mean, self.shared, self.own), self.ids = others, torch.tensor(ids)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        ids, covariances = self.ids[: len(x)], []
        for kernel in (self.shared, self.own):
            covariances.append(to_dense(kernel.train(False)(x)))
            kernel.train()  # Which clears any cache.
        covariance = covariances[0] + covariances[1] * (ids[:, None] == ids)
        return gpytorch.distributions.MultivariateNormal(
            self.mean(x), to_linear_operator(covariance)
        )

    def objective(self) -> torch.Tensor:
        (x,), y = self.train_inputs, self.train_targets
        return gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)(self(x), y, x) * len(
            y
        )


def gain(parameters: list[torch.Tensor], objective: Callable[[], torch.Tensor]) -> float:
    """Return the most that L-BFGS, and then Adam, gain from where the parameters are."""
    seen = [float(objective())]

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        seen.append(float(value := objective()))
        (-value).backward()
        return -value

    best = [p.detach().clone() for p in parameters]
    for steps, build in (
        (1, partial(torch.optim.LBFGS, max_iter=30, line_search_fn="strong_wolfe")),
        (30, partial(torch.optim.Adam, lr=0.03)),
    ):
        optimiser = build(parameters)
        try:
            for _ in range(steps):
                optimiser.step(closure)
        except (ValueError, RuntimeError, NanError, NotPSDError):
            pass  # It has left a prior's support, or the numbers.
        for parameter, values in zip(parameters, best, strict=True):
            parameter.data.copy_(values)
    return np.nanmax(seen) - seen[0]


def reloaded(model: mc.MagmaClust, options: dict[str, Any]) -> mc.MagmaClust:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.pt")
        return mc.load(path, **options)


def against_exact_gp(build: Callable[[], dict[str, Any]], scale: Scale, inputs: str) -> dict:
    data, names = cohort(scale, inputs)
    training, observed, targets = data[:72], data[72:75], data[75:]
    model = mc.MagmaClust(1, **build(), inducing=None)
    model.fit(mc.Cohort.from_frame(training, inputs=names), progress=False)
    ours, again = (m.predict(observed, targets) for m in (model, reloaded(model, build())))
    x, y = torch.tensor(data[names].to_numpy()), torch.tensor(data["Output"].to_numpy())
    with (
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.sgpr_diagonal_correction(False),
        gpytorch.settings.debug(False),
    ):
        exact = ExactGP(model, x[:75], y[:75], data["ID"].to_numpy()).eval()
        with torch.no_grad():
            theirs = exact.likelihood(exact(x[75:]), x[75:])
        exact = ExactGP(model, x[:72], y[:72], data["ID"].to_numpy()).train()
        gaps = (ours.mean - theirs.mean) / theirs.stddev, ours.variance / theirs.variance - 1
        return {
            "bound": abs(float(exact.objective()) - model.history["elbo"].iloc[-1]),
            "forecast": float(torch.cat(gaps).abs().max()),
            "gain": gain([p for p in exact.parameters() if p.requires_grad], exact.objective),
            "reloaded": float(((again.mean - ours.mean) / theirs.stddev).abs().max()),
            "unconverged": float(not model.converged),
        }


def against_quadrature(name: str, level: float, spread: float) -> dict:
    """With random levels about one constant, each individual's likelihood is a single integral."""
    build, ids = getattr(gpytorch.likelihoods, name), np.arange(41).repeat(6)
    y = build().double().forward((level + spread * torch.randn(41).double())[ids]).sample()
    data = pd.DataFrame({"ID": ids, "Input": np.arange(246.0) % 6, "Output": y.numpy()})

    def options() -> dict[str, Any]:
        nothing = gpytorch.kernels.ConstantKernel().double()
        nothing.constant = torch.tensor(1e-9).double()
        return {"mean_kernel": nothing.requires_grad_(False), "likelihood": build()}

    model = mc.MagmaClust(1, individual_kernel="constant", **options()).fit(data[:240])
    ours, again = (m.predict(data[240:], [6.0]) for m in (model, reloaded(model, options())))
    parts = copy.deepcopy((model.likelihood, model.prior_mean, model.individual_kernel))
    (likelihood, mean, kernel), z = parts, torch.linspace(-7, 7, 701, dtype=torch.float64)

    def law() -> Any:
        return likelihood.forward(mean.constant + kernel.constant.sqrt() * z)

    def log_joint() -> torch.Tensor:
        return law().log_prob(y.view(41, 6, 1)).sum(1) + (-z.square() / 2).log_softmax(0)

    def objective() -> torch.Tensor:
        return log_joint()[:40].logsumexp(1).sum()

    with torch.no_grad():
        weights = log_joint()[40].softmax(0)
        expected = weights @ law().mean
        deviation = (weights @ (law().variance + (law().mean - expected).square())).sqrt()
    gaps = (ours.mean - expected) / deviation, ours.variance.sqrt() / deviation - 1
    return {
        "bound": abs(float(objective()) - model.history["elbo"].iloc[-1]) / 240,
        "forecast": float(torch.cat(gaps).abs().max()),
        "gain": gain([p for part in parts for p in part.parameters()], objective),
        "reloaded": float((again.mean - ours.mean).abs() / deviation),
        "unconverged": float(not model.converged),
    }


def holding(place: str, kind: str, make: Callable[[float], Any], s: Scale) -> dict[str, Any]:
    """Return the options with a constraint or a prior, which is the `kind`, on one parameter."""
    role, _, parameter = place.partition(" ")
    sizes = {"lengthscale": 0.3 * s.span, "outputscale": s.unit**2, "noise": 0.07 * s.unit**2}
    given = {f"{parameter}_{kind}": make(sizes.get(parameter, s.level + s.unit))}
    if role == "likelihood":
        return {role: GaussianLikelihood(**given)}
    if role == "prior_mean":
        return {role: gpytorch.means.ConstantMean(**given)}
    is_outer = parameter == "outputscale"
    return {role: ScaleKernel(RBFKernel(**{} if is_outer else given), **given if is_outer else {})}


def cases() -> Iterator[Case]:
    tables = (
        (catalogue.KERNELS | catalogue.MATRIX_PRIORS, KERNEL_ROLES),
        (catalogue.MEANS, ["prior_mean"]),
        (catalogue.GAUSSIAN_LIKELIHOODS, ["likelihood"]),
    )
    for table, roles in tables:
        for (name, entry), role, (label, s) in itertools.product(
            table.items(), roles, SCALES.items()
        ):
            if entry.build is not None and (not entry.refusal or label == "near 1"):
                build = partial(lambda role, make, s: {role: make(s)}, role, entry.build, s)
                run = partial(against_exact_gp, build, s, entry.inputs)
                yield Case(name, role, label, run, bool(entry.refusal))
    places = (
        "mean_kernel lengthscale",
        "individual_kernel lengthscale",
        "individual_kernel outputscale",
        "likelihood noise",
        "prior_mean constant",
    )
    for kind, table in (("constraint", catalogue.CONSTRAINTS), ("prior", catalogue.PRIORS)):
        for (name, make), place, (label, s) in itertools.product(
            table.items(), places, SCALES.items()
        ):
            yield Case(
                name,
                place,
                label,
                partial(against_exact_gp, partial(holding, place, kind, make, s), s, "time"),
            )
    for name, regimes in catalogue.OTHER_LIKELIHOODS.items():
        for level, spread in regimes:
            run = partial(against_quadrature, name, level, spread)
            yield Case(name, "likelihood", f"near {level:g}", run, limits=QUADRATURE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases that mention one of these")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), help="as in 0 2 for a half")
    args, rows = parser.parse_args(), []
    chosen = [case for case in cases() if any(word in str(case) for word in args.words or [""])]
    for case in chosen[args.part[0] :: args.part[1]]:
        began, (faults, figures) = time.perf_counter(), case.faults()
        rows.append(figures | {"faulty": bool(faults), "seconds": time.perf_counter() - began})
        if faults:
            print(f"{case}: {'; '.join(faults)}", flush=True)
    print(pd.DataFrame(rows).astype(float).agg(["count", "median", "max", "sum"]).to_string())


if __name__ == "__main__":
    main()
