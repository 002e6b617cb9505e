"""A seeded part of `benchmarks/conformance.py`, and what no stock class of GPyTorch's shows."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.kernels import RBFKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator
from sklearn.exceptions import ConvergenceWarning
from torch import nn

import magmaclust_torch as mc
from benchmarks import conformance
from benchmarks.gpytorch_modules import PLACED, SCALES

from ..support import ROOT, close, long_frame, value
from .zoo import Deep

CASES = list(conformance.cases())
ONE_OF_EACH = {CASES[j].name: CASES[j] for j in np.random.default_rng(0).permutation(len(CASES))}
ONCE_WRONG = [
    "LinearMean, prior_mean, calendar years",
    "LessThan, individual_kernel lengthscale, near 1,000",
    "LessThan, prior_mean constant, near 1,000",
    "UniformPrior, individual_kernel lengthscale, calendar years",
    "IndexKernel, mean_kernel, near 1,000",
    "PoissonLikelihood, likelihood, near 100",
]
DATA = conformance.cohort(SCALES["near 1"], "time")[0].rename(columns={"x0": "Input"})


@pytest.mark.parametrize("package", PLACED)
def test_every_class_of_gpytorchs_is_placed_and_in_the_manual(package):
    assert PLACED[package] == set(getattr(gpytorch, package).__all__)
    manual = (ROOT / "docs" / "gpytorch.md").read_text()
    assert [name for name in PLACED[package] if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    "case", [c for c in CASES if c in ONE_OF_EACH.values() or str(c) in ONCE_WRONG], ids=str
)
def test_it_agrees_with_gpytorch_or_is_refused_by_name(case):
    assert case.faults()[0] == []


class Logistic(means.Mean):
    def __init__(self):
        super().__init__()
        self.size, self.rate = nn.Parameter(torch.tensor(500.0)), nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        return self.size * torch.sigmoid(self.rate * (x[..., 0] - 6))


class Layer(means.Mean):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)

    def forward(self, x):
        return self.layer(x)


@pytest.mark.parametrize("sharing", ["shared", "cluster"])
def test_a_mean_of_ones_own_is_learnt_in_any_units(sharing):
    rng = np.random.default_rng(0)
    x, errors = rng.uniform(0, 10, (30, 8)), rng.normal(size=(30, 1)) + rng.normal(size=(30, 8))
    grams = long_frame(x, 1500 / (1 + np.exp(0.8 * (6 - x))) + 20 * errors)
    model = mc.MagmaClust(1, prior_mean=Logistic(), mean_params=sharing).fit(grams)
    close(value(model, "mean", "prior_mean.size"), 1500, 0.03)
    torch.manual_seed(0)
    line = Layer()
    mc.MagmaClust(1, "rbf", "constant", line).fit(long_frame(2010 + x, 70 + 2 * x + errors))
    close(line.layer.weight, 2, 0.03)


@pytest.mark.parametrize("sharing", ["cluster", "individual"])
def test_own_parameters_stay_within_a_priors_support_and_load(sharing, tmp_path):
    def kernel():
        return ScaleKernel(RBFKernel(lengthscale_prior=priors.UniformPrior(0.05, 0.15)))

    model = mc.MagmaClust(2, "rbf", kernel(), individual_params=sharing).fit(DATA)
    lengthscales = value(model, "individual", "rbf.lengthscale")
    assert 0.14 < lengthscales.max() <= 0.150001
    model.save(path := tmp_path / "model.pt")
    close(
        value(mc.load(path, individual_kernel=kernel()), "individual", "rbf.lengthscale"),
        lengthscales,
    )


def test_a_parameter_that_cannot_move_is_named_and_stops_no_other():
    kernel = ScaleKernel(RBFKernel())
    kernel.register_prior(
        "wall", priors.UniformPrior(0.0, 0.4), lambda k: 2 * k.base_kernel.lengthscale
    )
    boxed = ScaleKernel(RBFKernel(lengthscale_constraint=constraints.Interval(0.0, 0.2)))
    with pytest.warns(ConvergenceWarning, match="still rises in kernel.base_kernel.lengthscale,"):
        model = mc.MagmaClust(1, "rbf", kernel).fit(DATA)
    assert not model.converged
    best = mc.MagmaClust(1, "rbf", boxed).fit(DATA).history["elbo"].iloc[-1] - np.log(0.4)
    assert model.history["elbo"].iloc[-1] > best - 1


class Growing(likelihoods.noise_models.HomoskedasticNoise):
    def forward(self, x, shape=None):
        return DiagLinearOperator(self.noise * (0.3 + x[..., 0]) ** 2)


class Correlated(Growing):
    def forward(self, x, shape=None):
        return DiagLinearOperator(self.noise.expand(len(x))) + torch.ones(len(x), len(x)).to(x)


def with_noise(model):
    (likelihood := likelihoods.GaussianLikelihood()).noise_covar = model
    return likelihood


@pytest.mark.parametrize("sharing", ["shared", "cluster"])
def test_a_model_of_the_noise_is_honoured(sharing):
    model = mc.MagmaClust(1, likelihood=with_noise(Growing()), individual_params=sharing).fit(DATA)
    noisy, plain = (model.predict(None, [0.0, 0.9], noise=flag).variance for flag in (True, False))
    close(noisy - plain, value(model, "individual", "likelihood.noise") * np.array([0.09, 1.44]))


class Penalised(ScaleKernel):
    class Term(gpytorch.mlls.AddedLossTerm):
        def __init__(self, value):
            self.value = value

        def loss(self, *params):
            return -1e4 * (self.value - 2).square()

    def __init__(self):
        super().__init__(RBFKernel())
        self.register_added_loss_term("pull")

    def forward(self, x1, x2, **params):
        if self.training:
            self.update_added_loss_term("pull", self.Term(self.outputscale))
        return super().forward(x1, x2, **params)


@pytest.mark.parametrize("sharing", ["shared", "cluster"])
def test_an_added_loss_term_is_part_of_the_bound(sharing, tmp_path):
    model = mc.MagmaClust(2, "rbf", Penalised(), individual_params=sharing).fit(DATA)
    close(value(model, "individual", "rbf.outputscale"), 2, 0.01)
    model.save(path := tmp_path / "model.pt")
    loaded = mc.load(path, individual_kernel=Penalised())
    close(loaded.predict(DATA, [0.5]).mean, model.predict(DATA, [0.5]).mean)
    close(loaded.elbo(DATA), model.elbo(DATA))


def test_a_prior_on_the_whole_model_counts():
    model, prior = mc.MagmaClust(2).prepare(DATA), priors.NormalPrior(3.0, 0.01)
    before = model.elbo(DATA)
    model.register_prior("pull", prior, lambda m: m.individual_kernel.outputscale)
    close(model.elbo(DATA) - before, prior.log_prob(model.individual_kernel.outputscale))
    close(model.fit(DATA).individual_kernel.outputscale, 3, 0.01)


class Standardising(RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1 - x1.mean(), x2 - x2.mean(), **params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"mean_kernel": Deep(gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0))}, "ScaleToB"),
        (
            lambda: {"mean_kernel": kernels.GridInterpolationKernel(RBFKernel(), 9, 1)},
            "grid_bounds",
        ),
        (lambda: {"individual_kernel": Standardising()}, "Standardising.* the other points"),
        (lambda: {"likelihood": with_noise(Correlated())}, "correlated noise in `individual_k"),
        (
            lambda: {"likelihood": with_noise(Growing()), "individual_params": "individual"},
            "`likel",
        ),
        (
            lambda: {"individual_kernel": Penalised(), "individual_params": "individual"},
            "added loss",
        ),
        (lambda: {"prior_mean": means.LinearMean(2)}, r"`prior_mean` \(LinearMean\) cannot"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        mc.MagmaClust(1, **options()).fit(DATA)


@pytest.mark.parametrize("wrap", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_spectral_normalisation_holds_in_training(wrap):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), layer := wrap(nn.Linear(8, 8)))
    model = mc.MagmaClust(2, "rbf", Deep(network)).prepare(DATA)
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(30):
        optimiser.zero_grad()
        (-model.e_step(DATA).elbo(DATA) - model.elbo(DATA)).backward()
        optimiser.step()
    model.elbo(DATA)
    assert model.predict(DATA, [0.5]).mean.isfinite().all()
    close(torch.linalg.matrix_norm(layer.eval().weight, 2), 1, 0.02)


@pytest.mark.parametrize(
    ("role", "build"),
    [
        (
            "individual_kernel",
            lambda other: ScaleKernel(kernels.PiecewisePolynomialKernel(2 * other)),
        ),
        (
            "mean_kernel",
            lambda other: (
                ScaleKernel(kernels.RBFKernel()) * kernels.PiecewisePolynomialKernel(other)
            ),
        ),
        (
            "likelihood",
            lambda other: likelihoods.NegativeBinomialLikelihood(num_failures_param=bool(other)),
        ),
    ],
)
def test_load_refuses_a_module_with_another_setting(role, build, tmp_path):
    counts = DATA.assign(Output=(4 * DATA["Output"]).abs().round())
    mc.MagmaClust(1, **{role: build(0)}).fit(counts).save(path := tmp_path / "model.pt")
    mc.load(path, **{role: build(0)})
    with pytest.raises(ValueError, match=f"the `{role}` passed to `load` gives other values"):
        mc.load(path, **{role: build(1)})


def test_a_cycle_that_is_seen_under_twice_is_found():
    rng, months = np.random.default_rng(0), np.arange(18.0)
    y = rng.normal(14, 2, (30, 1)) * np.cos(np.pi * months / 6) + rng.normal(0, 0.5, (30, 18))
    data = long_frame(months, y + rng.normal(0, 3, (30, 1)))
    model = mc.MagmaClust(1, "periodic", "constant + periodic").fit(data)
    close(
        [value(model, role, "periodic.period_length") for role in ("mean", "individual")], 12, 0.05
    )
