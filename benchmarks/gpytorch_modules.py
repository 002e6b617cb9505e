"""Every class that GPyTorch exports: how to build one for some data, or why it is refused.

A builder takes the inputs' `Scale`. A refused class has a builder too, so that the refusal is
tested, unless it is only a base class.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.kernels import RBFKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator


class Scale(NamedTuple):
    """Inputs run from `origin` over `span`, and outputs vary by `unit` around `level`."""

    origin: float
    span: float
    level: float
    unit: float


SCALES = {
    "near 1": Scale(0.0, 1.0, 0.0, 1.0),
    "near 1,000": Scale(0.0, 3000.0, 1000.0, 300.0),
    "calendar years": Scale(2000.0, 20.0, 70.0, 3.0),
}


class Entry(NamedTuple):
    """`inputs` names the kind that the class needs, among those of `conformance.cohort`."""

    build: Callable[[Scale], Any] | None
    refusal: str = ""
    inputs: str = "time"


def base(reason: str = "It is a base class; your own subclass works.") -> Entry:
    return Entry(None, reason)


def scaled(make: Callable[[Scale], Any], **options: str) -> Entry:
    return Entry(lambda s: ScaleKernel(make(s)), **options)


def grid(s: Scale, size: int) -> torch.Tensor:
    return s.origin + s.span * torch.linspace(0, 1, size, dtype=torch.float64)


def squared_distance(x1: torch.Tensor, x2: torch.Tensor) -> torch.Tensor:
    return (x1[..., :, None, :] - x2[..., None, :, :]).square().sum(-1)


SEVERAL = "It gives several values for each input."

KERNELS = {
    "Kernel": base(),
    "keops": base("It is a package of kernels that need KeOps, and is not tested."),
    "MultiDeviceKernel": base("It needs several GPUs, and is not tested; use `process_group`."),
    "AdditiveKernel": Entry(lambda s: ScaleKernel(RBFKernel()) + kernels.ConstantKernel()),
    "AdditiveStructureKernel": scaled(
        lambda s: kernels.AdditiveStructureKernel(RBFKernel(), 2), inputs="two"
    ),
    "ArcKernel": scaled(lambda s: kernels.ArcKernel(kernels.MaternKernel(), ard_num_dims=1)),
    "ConstantKernel": Entry(lambda s: kernels.ConstantKernel()),
    "CosineKernel": scaled(lambda s: kernels.CosineKernel()),
    "CylindricalKernel": scaled(
        lambda s: kernels.CylindricalKernel(3, kernels.MaternKernel()), inputs="ball"
    ),
    "DistributionalInputKernel": scaled(
        lambda s: kernels.DistributionalInputKernel(squared_distance)
    ),
    "GaussianSymmetrizedKLKernel": scaled(
        lambda s: kernels.GaussianSymmetrizedKLKernel(), inputs="means"
    ),
    "GridInterpolationKernel": scaled(
        lambda s: kernels.GridInterpolationKernel(
            RBFKernel(), 40, grid_bounds=[(s.origin - s.span / 5, s.origin + 1.2 * s.span)]
        ),
    ),
    "GridKernel": scaled(lambda s: kernels.GridKernel(RBFKernel(), [grid(s, 9)])),
    "HammingIMQKernel": scaled(lambda s: kernels.HammingIMQKernel(12), inputs="one-hot"),
    "IndexKernel": Entry(lambda s: kernels.IndexKernel(12), inputs="codes"),
    "InducingPointKernel": Entry(
        lambda s: kernels.InducingPointKernel(
            ScaleKernel(RBFKernel()),
            grid(s, 3),
            likelihoods.GaussianLikelihood().requires_grad_(False),
        ),
    ),
    "LCMKernel": Entry(lambda s: kernels.LCMKernel([RBFKernel()], 2), SEVERAL),
    "LinearKernel": Entry(lambda s: kernels.LinearKernel()),
    "Matern52KernelGrad": Entry(lambda s: kernels.Matern52KernelGrad(), SEVERAL),
    "MaternKernel": scaled(lambda s: kernels.MaternKernel(1.5)),
    "MultitaskKernel": Entry(lambda s: kernels.MultitaskKernel(RBFKernel(), 2), SEVERAL),
    "NewtonGirardAdditiveKernel": Entry(
        lambda s: kernels.NewtonGirardAdditiveKernel(RBFKernel(ard_num_dims=2), 2), inputs="two"
    ),
    "PeriodicKernel": scaled(lambda s: kernels.PeriodicKernel()),
    "PiecewisePolynomialKernel": scaled(lambda s: kernels.PiecewisePolynomialKernel(2)),
    "PolynomialKernel": scaled(lambda s: kernels.PolynomialKernel(2)),
    "PolynomialKernelGrad": Entry(lambda s: kernels.PolynomialKernelGrad(2), SEVERAL),
    "ProductKernel": scaled(lambda s: RBFKernel() * kernels.MaternKernel(0.5)),
    "ProductStructureKernel": scaled(
        lambda s: kernels.ProductStructureKernel(RBFKernel(), 2), inputs="two"
    ),
    "RBFKernel": scaled(lambda s: RBFKernel()),
    "RBFKernelGrad": Entry(lambda s: kernels.RBFKernelGrad(), SEVERAL),
    "RBFKernelGradGrad": Entry(lambda s: kernels.RBFKernelGradGrad(), SEVERAL),
    "RFFKernel": scaled(lambda s: kernels.RFFKernel(20)),
    "RQKernel": scaled(lambda s: kernels.RQKernel()),
    "ScaleKernel": scaled(lambda s: ScaleKernel(RBFKernel())),
    "SpectralDeltaKernel": scaled(lambda s: kernels.SpectralDeltaKernel(1, num_deltas=4)),
    "SpectralMixtureKernel": Entry(lambda s: kernels.SpectralMixtureKernel(2)),
}

MEANS = {
    "Mean": base(),
    "ConstantMean": Entry(lambda s: means.ConstantMean()),
    "ConstantMeanGrad": Entry(lambda s: means.ConstantMeanGrad(), SEVERAL),
    "ConstantMeanGradGrad": Entry(lambda s: means.ConstantMeanGradGrad(), SEVERAL),
    "LinearMean": Entry(lambda s: means.LinearMean(1)),
    "LinearMeanGrad": Entry(lambda s: means.LinearMeanGrad(1), SEVERAL),
    "LinearMeanGradGrad": Entry(lambda s: means.LinearMeanGradGrad(1), SEVERAL),
    "MultitaskMean": Entry(lambda s: means.MultitaskMean(means.ConstantMean(), 2), SEVERAL),
    "ZeroMean": Entry(lambda s: means.ZeroMean()),
}

# These take the size of a parameter that would suit the data, and are set to bind.
CONSTRAINTS = {
    "GreaterThan": lambda size: constraints.GreaterThan(2 * size),
    "Interval": lambda size: constraints.Interval(size / 20, size / 2),
    "LessThan": lambda size: constraints.LessThan(20 * size),
    "Positive": lambda size: constraints.Positive(torch.exp, torch.log),
}
PRIORS = {
    "GammaPrior": lambda size: priors.GammaPrior(3.0, 6 / size),
    "HalfCauchyPrior": lambda size: priors.HalfCauchyPrior(size / 3),
    "HalfNormalPrior": lambda size: priors.HalfNormalPrior(size / 3),
    "HorseshoePrior": lambda size: priors.HorseshoePrior(size),
    "LogNormalPrior": lambda size: priors.LogNormalPrior(torch.tensor(2 * size).log(), 0.3),
    "MultivariateNormalPrior": lambda size: priors.MultivariateNormalPrior(
        torch.tensor([2 * size]), torch.tensor([[size**2 / 9]])
    ),
    "NormalPrior": lambda size: priors.NormalPrior(2 * size, size / 3),
    "SmoothedBoxPrior": lambda size: priors.SmoothedBoxPrior(size / 20, size / 2, size / 100),
    "UniformPrior": lambda size: priors.UniformPrior(size / 20, size / 2),
}


def with_matrix_prior(prior: Any, closure: Callable[[torch.Tensor], torch.Tensor]) -> Any:
    kernel = kernels.IndexKernel(3)

    def correlation(module: Any) -> torch.Tensor:
        roots = (matrix := module.covar_matrix.to_dense()).diagonal(dim1=-2, dim2=-1).sqrt()
        return closure(matrix / roots[..., None] / roots[..., None, :])

    kernel.register_prior("correlation_prior", prior, correlation)
    return kernel


MATRIX_PRIORS = {
    "Prior": base(),
    "LKJPrior": Entry(
        lambda s: with_matrix_prior(priors.LKJPrior(3, 2.0), lambda c: c), inputs="thirds"
    ),
    "LKJCholeskyFactorPrior": Entry(
        lambda s: with_matrix_prior(priors.LKJCholeskyFactorPrior(3, 2.0), torch.linalg.cholesky),
        inputs="thirds",
    ),
    "LKJCovariancePrior": Entry(
        lambda s: kernels.IndexKernel(
            3, prior=priors.LKJCovariancePrior(3, 2.0, priors.GammaPrior(2.0, 2 / s.unit))
        ),
        inputs="thirds",
    ),
}


class LogNoise(gpytorch.Module):
    """A model of the noise, whose raw value is a line."""

    def __init__(self, s: Scale) -> None:
        super().__init__()
        self.line, self.s = means.LinearMean(1), s

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        raw = self.line((x - self.s.origin) / self.s.span)
        return gpytorch.distributions.MultivariateNormal(
            raw, DiagLinearOperator(torch.ones_like(raw))
        )


def heteroskedastic(s: Scale) -> Any:
    positive = constraints.Positive(torch.exp, torch.log)
    noise = likelihoods.HeteroskedasticNoise(LogNoise(s), noise_constraint=positive)
    return likelihoods._GaussianLikelihoodBase(noise)  # noqa: SLF001


ROWS = "Its noise belongs to rows in a fixed order; use `noise_variance`."
VECTORS = "It takes several latent values for each observation."

GAUSSIAN_LIKELIHOODS = {
    "Likelihood": base(),
    "_OneDimensionalLikelihood": base(),
    "_GaussianLikelihoodBase": base("It is a base class, and works around any model of the noise."),
    "_MultitaskGaussianLikelihoodBase": base(VECTORS),
    "DirichletClassificationLikelihood": Entry(
        lambda s: likelihoods.DirichletClassificationLikelihood(torch.tensor([0, 1, 2])), ROWS
    ),
    "FixedNoiseGaussianLikelihood": Entry(
        lambda s: likelihoods.FixedNoiseGaussianLikelihood(torch.ones(3)), ROWS
    ),
    "GaussianLikelihood": Entry(lambda s: likelihoods.GaussianLikelihood()),
    "GaussianLikelihoodWithMissingObs": Entry(
        lambda s: likelihoods.GaussianLikelihoodWithMissingObs()
    ),
    "HadamardGaussianLikelihood": Entry(
        lambda s: likelihoods.HadamardGaussianLikelihood(3), inputs="thirds"
    ),
    "HeteroskedasticNoise": Entry(heteroskedastic),
    "LikelihoodList": Entry(
        lambda s: likelihoods.LikelihoodList(likelihoods.GaussianLikelihood()),
        "It is a list; pass a Python list, with one for each output.",
    ),
    "MultitaskGaussianLikelihood": Entry(
        lambda s: likelihoods.MultitaskGaussianLikelihood(2), VECTORS
    ),
    "SoftmaxLikelihood": Entry(lambda s: likelihoods.SoftmaxLikelihood(2, 2), VECTORS),
}
# With the latent values' level and spread in each of their regimes.
OTHER_LIKELIHOODS = {
    "BernoulliLikelihood": [(0.3, 1.0)],
    "BetaLikelihood": [(0.5, 1.0)],
    "LaplaceLikelihood": [(0.0, 2.0), (1000.0, 2.0)],
    "NegativeBinomialLikelihood": [(3.0, 1.5), (1000.0, 100.0)],
    "PoissonLikelihood": [(3.0, 1.5), (100.0, 15.0), (1000.0, 100.0)],
    "StudentTLikelihood": [(0.0, 2.0), (1000.0, 2.0)],
}

PLACED = {
    "kernels": {*KERNELS},
    "means": {*MEANS},
    "constraints": {*CONSTRAINTS},
    "priors": {*PRIORS, *MATRIX_PRIORS},
    "likelihoods": {*GAUSSIAN_LIKELIHOODS, *OTHER_LIKELIHOODS},
}
