"""What a model's modules compute at a few inputs, by which `load` tells if they were built alike.

A state dict holds no setting, and no list of the settings that matter could cover users' classes.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..inference.processes import Processes

_POINTS, _NEAR = 6, (0.003, 0.03, 0.3)  # Inducing points, and shares of the way to the next.
_LATENT = (-3.0, -0.5, 0.0, 1.0, 4.0)


@torch.no_grad()
def behaviour(processes: Processes, inducing: Tensor) -> dict[str, Tensor]:
    """Return values on the CPU, by the argument that they come from."""
    x = inducing[torch.linspace(0, len(inducing) - 1, _POINTS, device="cpu").long().tolist()]
    near = x[:1].repeat(len(_NEAR), 1)
    near[:, 0] += x.new_tensor(_NEAR) * (x[1:, 0].max() - x[0, 0]) / _POINTS
    (mean, individual), x, g = processes, torch.cat([x, near]), x.new_tensor(_LATENT)
    laws = [
        part
        for family, _ in individual.outcomes
        if family.public_module is not family
        for part in (family.response(g), family.dispersion(g, torch.ones_like(g)))
    ]
    values = {
        "mean_kernel": mean.covariance(x, x),
        "individual_kernel": individual.covariance(x, x),
        "prior_mean": mean.prior(x),
        "likelihood": torch.cat([individual.noise(x).flatten().double(), *laws]),
    }
    return {name: value.double().cpu() for name, value in values.items()}


def differing(saved: dict[str, Tensor], found: dict[str, Tensor], dtype: torch.dtype) -> list[str]:
    """Return the arguments whose values differ by more than another machine would make them."""
    tolerance = torch.finfo(dtype).eps ** (1 / 3)
    return [
        name
        for name, values in saved.items()
        if values.shape != found[name].shape
        or not torch.allclose(
            values, found[name], 0, tolerance * float(values.nan_to_num().abs().max()), True
        )
    ]
