"""Amplitudes that vary smoothly with the input, for kernels and for noise."""

from __future__ import annotations

from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, GaussianLikelihoodWithMissingObs
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.priors import NormalPrior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from ..runtime.checks import check_count
from .dense import Wrapper
from .functions import Covariance, Modulated, OfInputs
from .values import Values


class Amplitude(gpytorch.Module):
    """a(x) = exp(sum_dj w_dj T_j(t_d)), with Chebyshev polynomials T_j of squashed inputs t.

    The squashing levels the amplitude off beyond the data, where a polynomial would explode.
    """

    def __init__(self, num_dims: int, degree: int) -> None:
        super().__init__()
        check_count("num_dims", num_dims)
        check_count("degree", degree)
        self.weights = nn.Parameter(torch.zeros(num_dims, degree))
        self.inputs = Float64Buffers(centre=torch.zeros(num_dims), spread=torch.ones(num_dims))
        prior = NormalPrior(torch.zeros(degree), 1 / torch.arange(1.0, degree + 1))
        self.register_prior("weights_prior", prior, _weights)

    def forward(self, x: Tensor) -> Tensor:
        """Map inputs (..., n, d) to amplitudes (..., n)."""
        return self.function(Values())(x)

    def function(self, values: Values) -> OfInputs:
        """Return that map under these `values`."""
        centre, spread = (values.of(self.inputs, name) for name in ("centre", "spread"))
        return partial(_amplitude, values.of(self, "weights"), centre, spread)


def _amplitude(weights: Tensor, centre: Tensor, spread: Tensor, x: Tensor) -> Tensor:
    num_dims, degree = weights.shape[-2:]
    t = torch.tanh(0.8 * (x[..., :num_dims] - centre) / spread)
    terms = [torch.ones_like(t), t]
    while len(terms) <= degree:
        terms.append(2 * t * terms[-1] - terms[-2])
    basis = torch.stack(terms[1:], dim=-1).to(weights.dtype)
    return (basis * weights[..., None, :, :]).sum((-2, -1)).exp()


def _weights(module: Amplitude) -> Tensor:
    return module.weights


class VaryingScaleKernel(Wrapper):
    """k(x, x') = a(x) a(x') k_base(x, x'), for series that fan out or converge.

    log a is a smooth function that starts at zero, is shrunk toward zero by a prior, and levels
    off beyond the training inputs. In a formula, write `varying(rbf)`.

    Args:
        base_kernel: The kernel to modulate, usually a `ScaleKernel`.
        num_dims: The amplitude depends on the first `num_dims` inputs.
        degree: The number of coefficients for each of those inputs.
        kwargs: As for any GPyTorch kernel.

    Examples:
        >>> import magmaclust_torch as mc
        >>> import gpytorch, torch
        >>> kernel = mc.VaryingScaleKernel(gpytorch.kernels.RBFKernel())
        >>> kernel(torch.rand(5, 1)).shape
        torch.Size([5, 5])
    """

    def __init__(self, base_kernel: Kernel, num_dims: int = 1, degree: int = 3, **kwargs: Any):
        super().__init__(**kwargs)
        self.base_kernel = base_kernel
        self.amplitude = Amplitude(num_dims, degree)

    def _parts(self) -> list[Kernel]:
        return [self.base_kernel]

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        return Modulated(parts[0], self.amplitude.function(values))


class VaryingNoiseLikelihood(GaussianLikelihood):
    """Gaussian noise of variance `noise` * a(x)^2, with a as in `VaryingScaleKernel`.

    In the formula of the individual kernel, add the term `varying(noise)`.

    Args:
        num_dims: The noise depends on the first `num_dims` inputs.
        degree: The number of coefficients for each of those inputs.
        kwargs: As for `GaussianLikelihood`.

    Examples:
        >>> import magmaclust_torch as mc
        >>> model = mc.MagmaClust(3, likelihood=mc.VaryingNoiseLikelihood())
        >>> model.fit(mc.simulate()).converged
        True
    """

    def __init__(self, num_dims: int = 1, degree: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.amplitude = Amplitude(num_dims, degree)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if not params:
            raise ValueError("This noise depends on the inputs: call `likelihood(f, x)`.")
        x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        x = x if x.ndim > 1 else x[:, None]
        base = super()._shaped_noise_covar(x.shape[:-1], x).diagonal()
        return DiagLinearOperator(base * self.amplitude(x).square())


def is_stock_noise(likelihood: nn.Module) -> bool:
    """Whether its noise is one number, or ours. Types are exact: a subclass may do anything."""
    kinds = GaussianLikelihood, GaussianLikelihoodWithMissingObs, VaryingNoiseLikelihood
    return type(likelihood) in kinds and type(likelihood.noise_covar) is HomoskedasticNoise
