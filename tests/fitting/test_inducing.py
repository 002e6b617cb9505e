import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import magmaclust_torch as mc
from magmaclust_torch.fitting import inducing

from .. import children
from ..support import close, long_frame


def with_inducing(fitted, training, option):
    """The fitted model's parameters and memberships, on other inducing points."""
    model = mc.MagmaClust(2, inducing=option)
    model.load_state_dict(fitted.state_dict())
    return model.requires_grad_(False).prepare(training, init=fitted.memberships())


def test_the_whole_grid_is_the_exact_method(fitted, parts):
    exact = with_inducing(fitted, parts[0], None)
    grid = torch.tensor(parts[0]["Input"].unique())
    for option in (grid, len(grid), "auto"):
        model = with_inducing(fitted, parts[0], option)
        close(model.elbo(parts[0]), exact.elbo(parts[0]), 1e-8)
        close(model.predict(*parts[1:]).to_frame(), exact.predict(*parts[1:]).to_frame())


def test_the_sparse_bound_rises_to_the_exact_one_and_never_above(fitted, parts):
    bounds = [
        with_inducing(fitted, parts[0], option).elbo(parts[0]).item()
        for option in (1, 3, 6, 12, 20, None)
    ]
    assert (np.diff(bounds) > -1e-6).all()
    assert bounds[1] < bounds[-1] - 10
    assert (
        with_inducing(fitted, parts[0], torch.linspace(-3, 13, 30)).elbo(parts[0])
        < bounds[-1] + 1e-4
    )


def wiggly(frequency, trend):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, (150, 12)))

    def mean(t):
        return 0.6 * np.sin(frequency * t) + trend * np.sin(t / 2)

    return long_frame(x, mean(x) + rng.normal(size=(150, 1)) + rng.normal(0, 0.2, x.shape)), mean


@pytest.mark.parametrize(("frequency", "trend"), [(12, 0), (12, 5), (25, 1)])
def test_fine_structure_is_not_smoothed_away(frequency, trend):
    frame, mean = wiggly(frequency, trend)
    model, x = mc.MagmaClust(1).fit(frame), np.linspace(0.2, 9.8, 400)
    assert np.std(model.mean_processes(x).mean[0].numpy() - mean(x)) < 0.1
    assert model.history["elbo"].is_monotonic_increasing


def test_the_cap_warns(monkeypatch):
    monkeypatch.setattr(inducing, "CAP", 80)
    with pytest.warns(UserWarning, match="cap of 80 inducing points"):
        mc.MagmaClust(1, "matern12").fit(wiggly(12, 1)[0])


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if torch.is_tensor(result) and result.is_floating_point():
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize("n_inputs", [1, 2])
def test_continuous_inputs_never_build_the_pooled_matrix(n_inputs):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, (6000, n_inputs))
    ids = np.arange(6000) // 10
    y = np.sin(x.sum(1)) * (ids % 2 * 2 - 1) + rng.normal(0, 0.2, 6000)
    with Largest() as largest:
        model = mc.MagmaClust(2).fit(mc.Cohort.from_tensors(x, y, ids))
    assert largest.entries < 6000**2 / 10
    close(
        model.mean_processes(x[:50]).mean.abs(), np.tile(np.abs(np.sin(x[:50].sum(1))), (2, 1)), 0.1
    )


def test_the_limits_are_refused_with_the_memory_and_the_remedy():
    x = np.arange(12_000.0)
    with pytest.raises(
        ValueError, match=r"12,000 inputs would need about [\d.]+ GB.*inducing=\"auto\""
    ):
        mc.MagmaClust(inducing=None).fit(mc.Cohort.from_tensors(x, np.sin(x), x // 10))
    with pytest.raises(
        ValueError,
        match=r"Individual 'a', with 12,000 observations, would need about [\d.]+ GB.*Thin",
    ):
        mc.MagmaClust(1).fit(mc.Cohort.from_tensors(x, np.sin(x), ["a"] * 12_000))


def fit_under_a_memory_cap():
    import resource

    x, model = np.arange(8000.0), mc.MagmaClust(1, inducing=None)
    cohort = mc.Cohort.from_tensors(x, np.sin(x), x // 10)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, -1))
    model.fit(cohort)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS and /proc")
@pytest.mark.slow
def test_a_memory_cap_is_noticed_before_it_is_hit():
    error = children.run((fit_under_a_memory_cap,), statuses=(1,))
    assert "GB are available" in error.splitlines()[-1]
