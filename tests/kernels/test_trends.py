import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from benchmarks import scenarios
from magmaclust_torch.kernels.dense import dense

from ..support import close


def test_trend_recovers_correlated_levels_and_slopes_in_calendar_years():
    frame = scenarios.make_more("converging")
    model = mc.MagmaClust(1, individual_kernel="trend").fit(frame)
    t = torch.tensor([[2001.0], [2006.0], [2007.0]]).double()
    own = (2006 - t) / 5
    found = dense(model.individual_kernel, t, t).detach()
    np.testing.assert_allclose(found, 100 * own @ own.T + 4, rtol=0.2, atol=2)


@pytest.mark.parametrize("formula", ["constant", "trend(degree=2)", "warped(rbf)"])
def test_a_kernel_ignores_units_takes_own_parameters_and_is_saved(formula, parts, tmp_path):
    frame, at = parts[0], np.array([2.0, 12.0])
    moved = frame.assign(Input=2000 + 30 * frame["Input"], Output=frame["Output"] / 1000)
    first, second = (
        mc.MagmaClust(2, "warped(rbf)", formula, individual_params="cluster").fit(
            data, n_init=1, tol=1e-2
        )
        for data in (frame, moved)
    )
    second.save(tmp_path / "model.pt")
    again = mc.load(tmp_path / "model.pt").predict(None, 2000 + 30 * at)
    close(1e6 * again.variance, first.predict(None, at).variance, 1e-2)


@pytest.mark.parametrize("formula", ["trend(degree=0)", "trend(period=2)", "constant(alpha=1)"])
def test_a_wrong_setting_is_refused(formula):
    with pytest.raises(ValueError, match="take"):
        mc.MagmaClust(individual_kernel=formula)
