"""The kernels that formulas name, from their tensors, against GPyTorch's own evaluation."""

import copy
import threading

import gpytorch
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.kernels.dense import KernelTree, dense
from magmaclust_torch.kernels.formula import Formula
from magmaclust_torch.runtime.modules import MODULE_LOCK

from ..support import close

STOCK = ["rbf", "matern12", "matern32", "matern52", "rq", "periodic", "constant", "linear"]
STOCK += ["rbf * periodic + linear * matern12"]
OURS = ["trend(degree=2)", "shapes", "varying(rq)", "warped(matern32) + varying(noise)"]


def shaken(module):
    generator = torch.Generator().manual_seed(0)
    for parameter in module.parameters():
        parameter.data += torch.randn(parameter.shape, generator=generator) / 2
    return module


@pytest.mark.parametrize("width", [1, 2, 6])
@pytest.mark.parametrize("formula", STOCK)
def test_values_and_gradients_are_gpytorchs(formula, width):
    kernel = shaken(Formula(formula).build(width))
    a, b = torch.rand(2, 3, 5, width, generator=torch.Generator().manual_seed(1)).double()
    assert KernelTree(kernel).is_named
    for left, right, diag in ((a, b[:, :4], False), (a, a, False), (a, b, True)):
        ours, theirs = dense(kernel, left, right, diag), kernel(left, right, diag=diag).to_dense()
        close(ours, theirs)
        slopes = (
            torch.autograd.grad(k.sin().sum(), list(kernel.parameters())) for k in (ours, theirs)
        )
        for first, second in zip(*slopes, strict=True):
            close(first, second, 1e-5)


@pytest.mark.parametrize("formula", STOCK + OURS)
def test_clusters_take_no_lock_and_change_no_module(formula, monkeypatch):
    process = shaken(
        mc.MagmaClust(3, individual_kernel=formula, individual_params="cluster")
    ).individual_process
    x, found = torch.linspace(0, 1, 12).double().view(2, 2, 3, 1), []
    expected = []
    for row in process.offsets.detach():
        twin = copy.deepcopy(process)
        for parameter, raw in twin.values(row).raw.items():
            parameter.data = raw.detach()
        expected.append(twin.kernel(x).to_dense())
    monkeypatch.setattr(gpytorch.kernels.Kernel, "__setattr__", None)
    monkeypatch.setattr(torch.func, "functional_call", None)
    with MODULE_LOCK:
        other = threading.Thread(target=lambda: found.append(process.covariance(x, x)), daemon=True)
        other.start()
        other.join(30)
    close(found[0], torch.stack(expected))


@pytest.mark.parametrize(
    "options", [{}, {"likelihood": "student", "individual_params": "individual"}]
)
def test_a_forecast_keeps_its_values_without_a_deep_copy(options, parts, monkeypatch):
    model = mc.MagmaClust(2, **options).prepare(parts[0])
    monkeypatch.setattr(torch.nn.Module, "__deepcopy__", None, raising=False)
    monkeypatch.setattr(torch.nn.Module, "__reduce_ex__", None, raising=False)
    prediction = model.predict(parts[1].head(4), [2.0, 8.0])
    before = prediction.distribution().log_prob(prediction.mean)
    shaken(model)
    assert prediction.distribution().log_prob(prediction.mean) == before
