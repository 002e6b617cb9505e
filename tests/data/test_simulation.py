import numpy as np
import pytest

import magmaclust_torch as mc
from magmaclust_torch.data.simulation import _draw, from_model


def test_shapes_grids_and_seeds():
    frame = mc.simulate(40, 4, 7, seed=5)
    assert list(frame) == ["ID", "Input", "Output", "Cluster"]
    assert (frame.groupby("ID")["Input"].nunique() == 7).all()
    assert set(frame["Cluster"]) == {0, 1, 2, 3}
    assert frame.equals(mc.simulate(40, 4, 7, seed=5))
    assert not frame.equals(mc.simulate(40, 4, 7, seed=6))
    sizes = [
        mc.simulate(**options)["Input"].nunique()
        for options in ({"common_grid": True}, {}, {"grid_size": None})
    ]
    assert sizes == [30, 200, 1500]


def test_draws_have_the_rbf_covariance():
    x = np.linspace(0, 10, 21)
    basis = _draw(np.eye(40), x[None], np.array([3.0]), np.array([1.0]))
    np.testing.assert_allclose(basis.T @ basis, 3 * np.exp(-((x[:, None] - x) ** 2) / 2), atol=1e-7)


@pytest.mark.parametrize(
    ("scheme", "varies"), [("H00", False), ("Hk0", False), ("H0i", True), ("Hki", True)]
)
def test_individual_noise_varies_only_under_its_hypotheses(scheme, varies):
    y = (
        mc.simulate(30, 1, 2000, common_grid=True, scheme=scheme, seed=1)["Output"]
        .to_numpy()
        .reshape(30, -1)
    )
    noise = np.diff(y, 2).var(1) / 6
    assert noise.max() < 0.12
    assert (noise.std() / noise.mean() > 0.3) == varies


def test_the_truth_is_what_made_the_cohort():
    frame, truth = from_model(np.random.default_rng(2), 4000, 2, 5, common_grid=True)
    assert frame.equals(mc.simulate(4000, 2, 5, common_grid=True, seed=2))
    x, (variance, scale) = frame["Input"].to_numpy()[:5], truth.individual_kernel
    own = frame["Output"].to_numpy().reshape(-1, 5) - truth.means
    expected = variance * np.exp(-np.square((x[:, None] - x) / scale) / 2) + truth.noise * np.eye(5)
    np.testing.assert_allclose(own.T @ own / 4000, expected, atol=0.06 * variance.item())


def test_scheme_a():
    frame = mc.simulate(4000, n_points=5, scheme="A")
    curves = frame.pivot_table("Output", "Cluster", "Input").to_numpy()
    level = curves[0, 0]
    expected = [[0, 1.25, 0, 0, 0], [0, 0, 0, 1.25, 0], [0, 2.5, 0, 0, 0], [0, 0, 0, 2.5, 0]]
    np.testing.assert_allclose(curves, level + (1 - level) * np.array(expected), atol=0.01)
    assert frame.groupby(["Cluster", "Input"])["Output"].std().mean() == pytest.approx(
        0.05, rel=0.02
    )
    with pytest.raises(ValueError, match="at most 4"):
        mc.simulate(n_clusters=5, scheme="A")
