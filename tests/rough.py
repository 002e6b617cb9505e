"""Fixtures that spare a test the precision which its assertions do not concern."""

from dataclasses import replace

import pytest


@pytest.fixture
def rough_standard_errors(monkeypatch):
    """Take one short climb before the curvature is measured."""
    for name, value in {"_ROUNDS": 1, "_RESTARTS": 1, "_STEPS": 3, "_SWEEPS": 3}.items():
        monkeypatch.setattr(f"magmaclust_torch.fitting.linear_response.{name}", value)


@pytest.fixture
def rough_forecasts(monkeypatch):
    """Settle a new individual's factors to a few digits, and take quantiles from fewer draws."""
    monkeypatch.setattr("magmaclust_torch.prediction.forecaster.Forecaster.tolerance", 1e-5)
    deltas = "magmaclust_torch.inference.local_factors.parameter_deltas"
    monkeypatch.setattr(f"{deltas}._NEW_TOLERANCE", 1e-3)
    monkeypatch.setattr("magmaclust_torch.likelihoods.family._DRAWS", 800)


@pytest.fixture
def rough_starts(monkeypatch):
    """Take few steps from the first guess, and on any simpler problem that a fit starts from."""
    monkeypatch.setattr("magmaclust_torch.fitting.loop.COLD_STEPS", 3)
    monkeypatch.setattr("magmaclust_torch.fitting.loop._START_ITERATIONS", 2)


@pytest.fixture
def rough_fits(monkeypatch, rough_starts, rough_forecasts, rough_standard_errors):
    """Stop all fits early and without moves, for tests of what is done with a fit."""
    from magmaclust_torch.fitting import loop, settings

    checked = settings.Settings.checked

    def loosened(*arguments, **options):
        given = checked(*arguments, **options)
        return replace(given, tol=max(given.tol, 0.01))

    monkeypatch.setattr(settings.Settings, "checked", loosened)
    monkeypatch.setattr(loop, "escape", lambda fit: False)
