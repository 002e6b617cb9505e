import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal

import magmaclust_torch as mc
from magmaclust_torch.kernels.formula import Formula
from magmaclust_torch.processes.options import describe_module

from ..support import close, long_frame, value


def structure(text):
    return (
        describe_module(Formula(text).build(1))
        .replace("exp", "")
        .replace("Kernel", "")
        .replace(", )", ")")
    )


def test_products_bind_tighter_and_each_term_has_one_scale():
    assert (
        structure("rbf + matern12 * rq")
        == "Additive(ModuleList(Scale(RBF()), Scale(Product(ModuleList(Matern(nu=0.5), RQ())))))"
    )
    assert (
        structure("(rbf + rbf) * rbf")
        == "Product(ModuleList(Additive(ModuleList(Scale(RBF()), Scale(RBF()))), RBF()))"
    )


def test_magmaclustr_names():
    assert structure("SE + LIN * PERIO + RQ") == structure(" rbf+linear*periodic+rq")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "rbf +",
        "gauss",
        "rbf - rq",
        "2 * rbf",
        "rbf(period=2)",
        "rbf(lengthscale=-1)",
        "rbf * noise",
        "varying(noise)",
        "(" * 5000,
        "rbf+" * 5000 + "rbf",
        "__import__('os').mkdir('x')",
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_are_refused_and_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="In the kernel formula.*matern12"):
        mc.MagmaClust(individual_kernel=text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("formula", ["rbf + periodic", "rbf + periodic(period=11.8)"])
def test_a_period_is_found_in_the_datas_units(formula):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 60, (40, 25)))
    y = (
        2 * np.sin(2 * np.pi * x / 12)
        + x / 10
        + rng.normal(size=(40, 1))
        + rng.normal(0, 0.3, x.shape)
    )
    model = mc.MagmaClust(1, formula).fit(long_frame(x, y))
    close(value(model, "mean", "periodic.period_length"), 12, 0.01)


def test_amplitude_and_noise_follow_the_input():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 21)
    amplitude, noise = np.exp(x / 4), 0.5 * np.exp(-x / 6)
    smooth = rng.multivariate_normal(0 * x, np.exp(-((x[:, None] - x) ** 2) / 18), 500)
    frame = long_frame(x, amplitude * smooth + noise * rng.normal(size=smooth.shape))
    model = mc.MagmaClust(1, individual_kernel="varying(rbf) + varying(noise)").fit(frame)
    noisy, latent = (model.predict(None, x, noise=flag).variance.numpy() for flag in (True, False))
    np.testing.assert_allclose(np.sqrt(latent), amplitude, rtol=0.15)
    np.testing.assert_allclose(np.sqrt(noisy - latent), noise, rtol=0.15)
    with pytest.warns(UserWarning, match="outside"):
        assert model.predict(None, [1e4]).variance < 30 * noisy.max()
    with torch.no_grad():  # Both also work as plain GPyTorch modules.
        inputs = torch.from_numpy(x)
        prior = MultivariateNormal(0 * inputs, model.individual_kernel(inputs))
        close(model.likelihood(prior, inputs).variance - prior.variance, noisy - latent)
