import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.kernels.dense import dense

from ..support import close, long_frame, split

X = np.linspace(0, 10, 12)
BUMP = np.exp(-(((X - 3) / 2.5) ** 2)) - X / 10  # Who is high early ends low.


def cohort(size, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(size, 2)) @ [np.ones(12), 3 * BUMP] + rng.normal(0, 0.3, (size, 12))
    return long_frame(X, y)


@pytest.fixture(scope="module")
def model():
    return mc.MagmaClust(1, individual_kernel="shapes(rank=2)").fit(cohort(200))


def test_the_covariance_is_learnt_and_levels_off(model):
    x = torch.tensor(X)[:, None]
    assert (
        abs(
            model.individual_kernel(x).to_dense().detach().numpy() - 1 - 9 * np.outer(BUMP, BUMP)
        ).max()
        < 1.6
    )
    far = torch.tensor([[10.0], [10.001], [30.0], [1e9], [-1e9]], dtype=torch.float64)
    variance = model.individual_kernel(far, diag=True)
    close(variance[0], variance[1], 1e-3)
    close(variance[2], variance[3], 0.01)
    assert variance.max() < 4 * variance[0]


def test_thirty_individuals_are_not_overfitted(model):
    training, *new = split(cohort(330, seed=1), 30, 7)
    few, stationary = (
        mc.MagmaClust(1, individual_kernel=k).fit(training) for k in ("shapes", "rbf")
    )
    best, found, usual = (mc.evaluate(own(*new), new[1]).mean() for own in (model, few, stationary))
    assert found["nlpd"] < min(best["nlpd"] + 0.15, usual["nlpd"] - 0.2)
    assert found["coverage"] > 0.88


def test_the_picture_shows_the_modes(model):
    panels = mc.plot.modes(model, 5).child_axes
    assert len(panels) == 2
    shares = [float(panel.get_title().partition("%")[0]) for panel in panels]
    assert sum(shares) == 100
    mean, up, _ = (line.get_ydata() for line in panels[0].lines)
    assert abs(np.corrcoef(up - mean, np.interp(np.linspace(0, 10, 150), X, BUMP))[0, 1]) > 0.95
    plt.close("all")


def test_it_is_a_gpytorch_kernel_with_knots_of_your_own():
    x = 100 * torch.rand(3, 9, 2, generator=torch.Generator().manual_seed(0))
    kernel = gpytorch.kernels.ScaleKernel(mc.ShapesKernel(2, num_dims=2, inputs=x[0]))
    matrix = kernel(x).to_dense()
    assert torch.linalg.matrix_rank(matrix, rtol=1e-5).tolist() == [2, 2, 2]
    close(kernel(x, diag=True), matrix.diagonal(dim1=-2, dim2=-1), 1e-5)


def test_a_formula_takes_several_inputs_and_few_visits():
    frame = cohort(20).query("Input < 1").eval("Dose = ID % 3")
    fitted = mc.MagmaClust(1, individual_kernel="shapes")
    assert fitted.fit(mc.Cohort.from_frame(frame, inputs=["Input", "Dose"])).converged
    with pytest.raises(ValueError, match="shapes takes only a `rank`"):
        mc.MagmaClust(individual_kernel="shapes(rank=0)")


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_kernels_on_a_line_are_gpytorchs(nu):
    kernel, x = gpytorch.kernels.MaternKernel(nu).double(), torch.tensor(X)[:, None]
    close(dense(kernel, x, x[:5] + 0.1), kernel(x, x[:5] + 0.1).to_dense())
