import copy

import gpytorch
import pytest
import torch
from gpytorch import kernels
from torch.optim import swa_utils

import magmaclust_torch as mc

from ..support import close, value
from .cases import Network, frame_of, loss, padded, waves

X, Y, _ = waves(size=24, shares=(0.5, 0.5))
DATA, QUICK = frame_of(X, Y), {"n_init": 1, "tol": 1e-2}


def test_a_module_in_two_fitted_models_is_warned_of(tmp_path):
    kernel = kernels.ScaleKernel(kernels.RBFKernel())
    first = mc.MagmaClust(1, individual_kernel=kernel).fit(DATA, **QUICK)
    first.fit(DATA, **QUICK).save(tmp_path / "first.pt")
    with pytest.warns(UserWarning, match="also belongs to another"):
        mc.MagmaClust(1, mean_kernel=kernel + kernels.LinearKernel()).prepare(DATA)
    with pytest.warns(UserWarning, match="also belongs to another"):
        mc.load(tmp_path / "first.pt", individual_kernel=kernel)
    del first
    mc.MagmaClust(1, individual_kernel=kernel).prepare(DATA)


@pytest.mark.parametrize(
    "columns", [{"inputs": ["Input", "Other"]}, {"output": ["Output", "Other"]}]
)
def test_more_columns_keep_what_was_set_frozen_or_given_to_an_optimiser(columns):
    cohort = mc.Cohort.from_frame(DATA.assign(Other=DATA["Input"] % 3), **columns)
    model = mc.MagmaClust(2, mean_params="cluster")
    model.individual_kernel.base_kernel.lengthscale = 7.0
    model.individual_kernel.requires_grad_(False)
    model.likelihood.noise = 0.125
    early = list(model.parameters())
    model.prepare(cohort)
    assert not any(p.requires_grad for p in model.individual_kernel.parameters())
    table = model.hyperparameters().query("process == 'individual'")
    for name, wanted in [("lengthscale", 7.0), ("noise", 0.125)]:
        found = table.loc[table["parameter"].str.contains(name), "value"]
        close([found.min(), found.max()], [wanted] * 2)
    model.elbo(cohort).backward()
    assert all(p.grad is not None for p in early if p.requires_grad)


def test_an_optimiser_made_before_prepare_reaches_the_individuals_own_parameters():
    model = mc.MagmaClust(2, individual_params="individual")
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    earlier = model.prepare(DATA[:80]).elbo(DATA[:80])  # Its graph stays alive.
    (-model.prepare(DATA).elbo(DATA)).backward()
    optimizer.step()
    assert earlier.requires_grad
    assert len(set(value(model, "individual", "likelihood.noise"))) == 24


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_model_follows_a_state_of_another_shape(use_buffers):
    network = torch.nn.ModuleDict({"head": mc.MagmaClust(2).prepare(DATA[:40])})
    average = swa_utils.AveragedModel(network, use_buffers=use_buffers)
    network["head"].e_step(DATA)
    average.update_parameters(network), average.update_parameters(network)
    close(loss(average.module["head"], DATA), loss(network["head"], DATA), 1e-12)
    assert average.module["head"].memberships().equals(network["head"].memberships())


def test_weight_decay_and_step_sizes_ignore_the_units():
    means = []
    for scale, shift in [(1, 0), (1e4, 1e6), (1e-4, 0)]:
        data = DATA.assign(Output=shift + scale * DATA["Output"], Input=scale * DATA["Input"])
        model = mc.MagmaClust(2).prepare(data)
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.05, weight_decay=0.3)
        for _ in range(10):
            optimizer.zero_grad()
            (-model.e_step(data).elbo(data)).backward()
            optimizer.step()
        means.append((model.mean_processes([5.0 * scale, 99.0 * scale]).mean - shift) / scale)
    close(means[1], means[0], 1e-4)
    close(means[2], means[0], 1e-4)


class Deep(kernels.Kernel):
    def __init__(self, dropout):
        super().__init__()
        torch.manual_seed(0)
        self.network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Dropout(dropout))
        self.base = kernels.ScaleKernel(kernels.RBFKernel())

    def forward(self, x1, x2, diag=False, **params):
        return self.base(self.network(x1), self.network(x2), diag=diag)


def test_dropout_in_a_kernel_is_off_and_its_mode_is_kept():
    plain, dropped = (mc.MagmaClust(2, Deep(p)).fit(DATA, **QUICK) for p in (0.0, 0.5))
    close(dropped.predict(DATA, [1.0]).mean, plain.predict(DATA, [1.0]).mean, 1e-12)
    assert dropped.mean_kernel.network[1].training


@pytest.mark.parametrize("name", ["grid", "inducing"])
@pytest.mark.parametrize("training", [True, False])
def test_kernels_that_depend_on_their_mode_forecast_as_plain_ones(name, training):
    t = torch.linspace(0, 7, 8).double()
    frame, plain, base = frame_of(t.expand(24, 8), Y), kernels.RBFKernel(), kernels.RBFKernel()
    if name == "grid":
        wrapped = kernels.GridKernel(base, [t])
    else:
        wrapped = kernels.InducingPointKernel(base, t, gpytorch.likelihoods.GaussianLikelihood())
        wrapped.inducing_points.requires_grad_(False)
    results = []
    for kernel, inner in [(plain, plain), (wrapped, base)]:
        model = mc.MagmaClust(1, individual_kernel=kernel).prepare(frame, init=[0] * 24)
        model.train(training).predict(frame[:1], t)
        inner.lengthscale = 1.5  # A matrix cached by the first forecast would now be stale.
        forecast = model(frame[:8], t)
        slope = torch.autograd.grad(forecast.variance.sum(), inner.raw_lengthscale)[0]
        results.append(torch.cat([forecast.mean, forecast.variance, slope[0]]))
    close(*results, 1e-5)


def test_autocast_changes_nothing_in_a_float32_model():
    model, batch = mc.MagmaClust(2).float().prepare(DATA), padded(X, Y)
    plain = model.elbo(batch, n_total=30), model.predict(batch, [1.0]).mean
    with torch.autocast("cpu"):
        cast = model.elbo(batch, n_total=30), model.predict(batch, [1.0]).mean
        assert torch.is_autocast_enabled("cpu")
    assert all(map(torch.equal, plain, cast))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_an_enclosing_network_compiles():
    network = Network()
    network.head.prepare(*network.read(X, Y))
    other = copy.deepcopy(network)
    for own in (network, torch.compile(other, backend="aot_eager")):
        own(X, Y, n_total=50).backward()
    for ours, theirs in zip(network.parameters(), other.parameters(), strict=True):
        close(theirs.grad, ours.grad)
