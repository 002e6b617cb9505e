"""Checking that a device agrees with the CPU, and how much faster it is."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.cohort import Cohort
from ..data.simulation import simulate
from ..layer.batch import Batch
from ..layer.layer import MagmaClustLayer
from ..model import MagmaClust
from ..runtime.arrays import to_numpy

_TOLERANCE = 1e-4  # Relative. Sums in another order differ far less, and a wrong kernel far more.
_CASES: dict[str, dict[str, Any]] = {
    "the paper's model": {},
    "parameters for each cluster": {"individual_params": "cluster", "individual_kernel": "trend"},
    "parameters for each individual": {"individual_params": "integrated"},
    "Student's errors": {"likelihood": "student", "individual_kernel": "matern32"},
}


def read_device(name: str) -> torch.device:
    try:
        return (torch.ones(1, dtype=torch.float64, device=name) + 1).cpu().to(name).device
    except Exception:  # Each backend fails in a way of its own.
        raise ValueError(
            f"The device {name!r} is not available for float64. Use --device cpu."
        ) from None


def check_device(arguments: Namespace) -> None:
    device, host = read_device(arguments.device), torch.device("cpu")
    small = simulate(min(arguments.individuals, 200), n_points=8, seed=5, grid_size=None)
    large = simulate(arguments.individuals, n_points=20, seed=5, grid_size=None)
    failed = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, options in _CASES.items():
            model = MagmaClust(3, **options).fit(small, n_init=1, max_iter=2, progress=False)
            ours, theirs = (_results(model, small, place) for place in (host, device))
            gap = max(map(_difference, ours, theirs))
            print(f"{name}: differs from the CPU by {gap:.1e}")
            failed += [] if gap < _TOLERANCE else [name]
        for name in ("gaussian", "student"):
            batch = Cohort.from_frame(small).to_batch()
            layer = MagmaClustLayer(3, likelihood=name, dtype=torch.float64).initialize(batch)
            ours, theirs = (
                _layer_results(deepcopy(layer).to(d), batch.to(d)) for d in (host, device)
            )
            gap = max(map(_difference, ours, theirs))
            print(f"a layer, {name}: differs from the CPU by {gap:.1e}")
            failed += [] if gap < _TOLERANCE else [f"a {name} layer"]
        _fit(small, device)  # The first call loads the device's libraries.
        (slow, first), (fast, second) = (
            _timed(partial(_fit, large, place)) for place in (host, device)
        )
    print(
        f"A fit of {arguments.individuals:,} individuals: {slow:.1f} s on the CPU and {fast:.1f} s "
        f"on {device}, a speed-up of {slow / fast:.1f}. Bounds: {first:.1f} and {second:.1f}."
    )
    failed += [] if abs(first - second) < 0.01 * len(large) else ["a whole fit"]
    if failed:
        raise ValueError(f"{device} disagrees with the CPU on {', '.join(failed)}. Use the CPU.")


def _results(model: MagmaClust, frame: pd.DataFrame, device: torch.device) -> list[np.ndarray]:
    """Return the bound, its gradient, densities and forecasts, at the model's parameters."""
    bound = model.to(device).elbo(frame)
    gradients = torch.autograd.grad(bound, list(model.parameters()), materialize_grads=True)
    forecast = model.predict(frame, [2.0, 11.0])
    gradient = torch.cat([part.flatten() for part in gradients])
    return list(
        map(to_numpy, (bound, gradient, model.log_prob(frame), forecast.mean, forecast.variance))
    )


def _layer_results(layer: MagmaClustLayer, batch: Batch) -> list[np.ndarray]:
    """Return a training step's bound and gradient, and the forecasts after it."""
    bound = layer.elbo(posterior := layer(batch), len(batch))
    gradients = torch.autograd.grad(bound, list(layer.parameters()))
    layer.e_step(posterior, len(batch))
    forecast = layer(batch).predict(batch.x[0, :2] + 1)
    return list(map(to_numpy, (bound, *gradients, forecast.mean, forecast.variance)))


def _difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(ours - theirs).max() / (1 + np.abs(ours).max()), nan=np.inf))


def _fit(frame: pd.DataFrame, device: torch.device) -> float:
    return MagmaClust(3).to(device).fit(frame, progress=False).history["elbo"].iloc[-1]


def _timed(function: Callable[[], float]) -> tuple[float, float]:
    began = time.perf_counter()
    result = function()  # Reading the bound waits for the device.
    return time.perf_counter() - began, result
