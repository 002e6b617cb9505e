"""The layer: its step's cost, its sites' accuracy, and what it learns by mini-batches."""

import time
import warnings
from functools import partial

import common
import gpytorch
import numpy as np
import pandas as pd
import torch
from operations import count_operations
from torch.profiler import profile

import magmaclust_torch as mc

LEARNING_RATE, BATCH, STEPS = 0.05, 64, 300
AT = torch.linspace(0, 10, 20).double()


def padded(size, length, likelihood, device):
    frame = mc.simulate(size, 3, length, grid_size=None)
    x, y = (
        torch.tensor(frame[n].to_numpy(), device=device).view(size, -1) for n in ("Input", "Output")
    )
    return x, y.abs().round() if likelihood == "poisson" else y, x.isfinite()


def layer_step(layer, batch):
    posterior = layer(batch)
    loss = -layer.elbo(posterior, 10 * len(batch))
    layer.e_step(posterior, 10 * len(batch))
    return loss


def steps(likelihood, device, size=64, length=20):
    """Return a training step of a layer and of a model, and those two."""
    tensors = padded(size, length, likelihood, device)
    model = mc.MagmaClust(3, inducing=AT, likelihood=likelihood).to(device)
    layer = model.prepare(mc.Cohort.from_padded(*tensors)).as_layer()

    def of_layer(function=layer_step):
        function(layer, mc.Batch(*tensors)).backward()
        layer.zero_grad()

    def of_model():
        cohort = mc.Cohort.from_padded(*tensors)
        (-model.e_step(cohort, n_total=10 * size).elbo(cohort, n_total=10 * size)).backward()
        model.zero_grad()

    return of_layer, of_model, layer, model


def exact_gp(device):
    x, y, _ = padded(64, 20, None, device)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()).to(x)
    mean, noise = (
        gpytorch.means.ConstantMean().to(x),
        gpytorch.likelihoods.GaussianLikelihood().to(x),
    )
    x = x[..., None]
    return lambda: (
        noise(gpytorch.distributions.MultivariateNormal(mean(x), kernel(x)))
        .log_prob(y)
        .sum()
        .backward()
    )


def speed(args) -> None:
    torch.set_num_threads(1)
    cases, tensors, at = {}, padded(64, 20, None, args.device), AT.to(args.device)
    for name in ("poisson", "student", "gaussian"):
        cases[f"{name} step, layer"], cases[f"{name} step, model"], layer, model = steps(
            name, args.device
        )
    if args.compile:
        compiled = torch.compile(layer_step, fullgraph=True)
        cases["gaussian step, compiled"] = partial(cases["gaussian step, layer"], compiled)
    one, quiet = [tensor[:1] for tensor in tensors], torch.no_grad()
    cases |= {
        "step of GPyTorch's batched exact GP": exact_gp(args.device),
        "forecast of the batch": quiet(lambda: layer(mc.Batch(*tensors)).predict(at).mean),
        "10 joint draws for the batch": quiet(lambda: layer(mc.Batch(*tensors)).rsample(at, (10,))),
        "forecast of one, layer": quiet(lambda: layer(mc.Batch(*one)).predict(at).mean),
        "forecast of one, model": lambda: model.predict(mc.Cohort.from_padded(*one), at).mean,
    }
    counts = {name: "" if "compiled" in name else count_operations(f) for name, f in cases.items()}
    # In turns, so that a change in the machine's pace bears on all alike.
    rounds = [[common.timed(function, 3)[0] for function in cases.values()] for _ in range(9)]
    common.header("case", "ms", "operations")
    for name, seconds in zip(cases, np.median(rounds, 0), strict=True):
        common.line(name, f"{1000 * seconds:.1f}", counts[name])
    step = steps("gaussian", args.device, 1024, 50)[0]
    seconds = common.timed(step, 5)[0]
    with profile() as profiled:
        began = time.perf_counter()
        step()
        total = 1e6 * (time.perf_counter() - began)
    times = {event.key: event.cpu_time_total / total for event in profiled.key_averages()}
    names = "linalg_cholesky_ex", "linalg_solve_triangular", "bmm"
    print(
        f"\nAt 1,024 x 50, {1000 * seconds:.0f} ms:",
        *(f"{n} {times[f'aten::{n}']:.0%}" for n in names),
    )


def real(args, name):
    frame = pd.read_csv(args.data / f"{name}.csv")
    return frame, [
        mc.Cohort.from_frame(common.rows(frame, r)) for r in ("train", "observed", "target")
    ]


def sites(args) -> None:
    common.header("cohort", "likelihood", "gap in sd: median", "99.9%", "largest")
    for name, likelihood in (
        *((name, "student") for name in ("weight", "swimmers_women", "panels/cd4", "panels/hours")),
        *((f"panels/{name}", "poisson") for name in ("seizures", "medflies")),
    ):
        training, observed, targets = real(args, name)[1]
        model = mc.MagmaClust(3, likelihood=likelihood).fit(training, n_init=1, tol=1e-3)
        at = torch.linspace(targets.x.min(), targets.x.max(), 5).double()
        converged = model.predict(observed, at)
        with torch.no_grad():
            ours = model.as_layer()(observed.to_batch()).predict(at)
        gaps = ((ours.mean.flatten() - converged.mean) / converged.variance.sqrt()).abs()
        common.line(name, likelihood, *(f"{gaps.quantile(p):.0e}" for p in (0.5, 0.999, 1.0)))


def trained(batch, seed, device):
    layer = mc.MagmaClustLayer(3, 20, device=device).initialize(batch, seed)
    optimizer = torch.optim.Adam(layer.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    generator = torch.Generator().manual_seed(seed)
    for _ in range(STEPS):
        posterior = layer(batch[torch.randperm(len(batch), generator=generator)[:BATCH]])
        optimizer.zero_grad()
        (-layer.elbo(posterior, len(batch))).backward()
        optimizer.step()
        schedule.step()
        layer.e_step(posterior, len(batch))
    layer.check()
    return layer


def nlpd(seed, args, name):
    frame, (training, *_) = real(args, name)
    layer = trained(training.to_batch().to(args.device), seed, args.device)
    return common.scores(mc.MagmaClust.from_layer(layer, training), frame)["nlpd"].mean()


def learning(args) -> None:
    common.header("cohort", "NLPD of fit", "of one cluster", "of the layer less fit's, by seed")
    for name in args.cohorts:
        frame, (training, *_) = real(args, name)
        fitted, single = (
            common.scores(mc.MagmaClust(k).fit(training), frame)["nlpd"].mean() for k in (3, 1)
        )
        gaps = common.over(nlpd, range(5), args, name) - fitted
        common.line(name, f"{fitted:.3f}", f"{single:.3f}", " ".join(f"{gap:+.3f}" for gap in gaps))


if __name__ == "__main__":
    parts, parser = (
        {part.__name__: part for part in (speed, sites, learning)},
        common.parser(__doc__),
    )
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--compile", action="store_true", help="also time the compiled step")
    parser.add_argument(
        "--cohorts", nargs="+", default=["weight", "swimmers_women", "swimmers_men"]
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in [parts[arguments.only]] if arguments.only else parts.values():
        part(arguments)
