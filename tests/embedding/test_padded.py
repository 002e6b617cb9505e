import copy

import numpy as np
import pytest
import torch

import magmaclust_torch as mc

from ..support import close
from .cases import frame_of, padded, waves

IDS = ["d", "a", "e", "c", "b"]


@pytest.fixture(scope="module")
def model():
    return mc.MagmaClust(2).fit(frame_of(*waves(size=30, shares=(0.5, 0.5))), n_init=1)


def test_results_and_weights_follow_the_rows_of_a_padded_batch(model):
    x, y, _ = waves(1, 5, (0.5, 0.5))
    mask, weights = torch.arange(8) < torch.tensor([[8], [1], [0], [5], [2]]), x[:, :2]
    y = y.masked_fill(~mask, torch.nan).requires_grad_()
    batch = mc.Cohort.from_padded(x.masked_fill(~mask, torch.inf), y, mask, IDS)
    prediction = model.predict(batch, [3.0], log_weights=weights)
    densities, table = model.log_prob(batch, weights), model.memberships(batch, weights)
    assert list(batch.ids) == list(prediction.ids) == list(table.index) == IDS
    for row, own in enumerate(mask):
        one = frame_of(x[row, own][None], y.detach()[row, own][None]) if own.any() else None
        alone = model.predict(one, [3.0], log_weights=weights[[row]])
        close(prediction.mean[row], alone.mean[0])
        close(table.iloc[row], alone.probabilities[0])
        close(densities[row], 0 if one is None else model.log_prob(one, weights[[row]])[0])
    assert list(model.predict(None, batch, log_weights=weights).ids) == IDS

    model.elbo(batch, weights, n_total=30).backward()
    assert (y.grad[mask] != 0).all()
    assert (y.grad[~mask] == 0).all()


def test_training_ignores_the_order_of_the_rows():
    x, y, k = waves(size=20, shares=(0.5, 0.5))
    weights, order = 3.0 * torch.eye(2)[k], torch.randperm(20, generator=torch.manual_seed(0))
    long = x[order].flatten(), y[order].flatten(), order.repeat_interleave(8)
    cases = [
        (padded(x, y), weights),
        (padded(x[order], y[order], order), weights[order]),
        (mc.Cohort.from_tensors(*long, keep_order=True), weights[order]),
        (mc.Cohort.from_tensors(*long), weights),
    ]
    bounds = [mc.MagmaClust(2).prepare(*case).e_step(*case).elbo(*case).item() for case in cases]
    close(bounds, [bounds[0]] * 4)


def test_a_batch_in_the_wrong_shape_names_the_remedy():
    x, y, _ = waves(size=5)
    for arguments in [(x, y, range(5)), (x, y, x), (x[..., None], y, np.arange(5))]:
        with pytest.raises(ValueError, match="from_padded"):
            mc.Cohort.from_tensors(*arguments)
    for arguments, words in [
        ((x, y, torch.full((5,), 8)), "From lengths"),
        ((x.T, y, y > 0), r"`x` has shape \(8, 5\)"),
        ((x, y, y > 0, [1, 1, 2, 3, 4]), "an ID of its own"),
    ]:
        with pytest.raises(ValueError, match=words):
            mc.Cohort.from_padded(*arguments)


def test_mean_processes_have_gradients_if_asked(model):
    at = torch.tensor([2.0, 11.0], dtype=torch.float64, requires_grad=True)
    assert not model.mean_processes(at).mean.requires_grad
    law = model.mean_processes(at, differentiable=True)
    slopes = torch.autograd.grad(law.mean.sum(), [at, *model.mean_kernel.parameters()])
    ends = [model.mean_processes(at + step).mean.sum(0) for step in (1e-4, -1e-4)]
    close(slopes[0], (ends[0] - ends[1]) / 2e-4, 1e-4)
    assert all(slope.any() for slope in slopes)


def unsorted():
    x = torch.tensor([[9.0, 1, 5], [2, 8, 4]]).double()
    return x, 20 + x.sin(), torch.ones(2, 3, dtype=torch.bool)


@pytest.mark.parametrize("is_padded", [True, False])
def test_a_cohort_that_keeps_its_order_is_forecast_in_it(fitted, is_padded):
    x, y, mask = unsorted()
    cohort = mc.Cohort.from_padded(x, y, mask)
    if not is_padded:
        cohort = mc.Cohort.from_tensors(
            x.flatten(), y.flatten(), [7] * 3 + [3] * 3, keep_order=True
        )
    each = [fitted.predict(cohort, row).mean.view(2, 3)[j] for j, row in enumerate(x)]
    close(fitted.predict(cohort, cohort).mean, torch.cat(each))
    close(cohort.y, y.flatten())
    close(cohort.to_frame()["Input"], x.flatten())


def test_a_batch_in_which_nobody_is_measured_is_forecast_but_not_fitted(fitted):
    x, y, mask = unsorted()
    nobody = mc.Cohort.from_padded(x, y, ~mask)
    close(fitted.predict(nobody, x[0]).mean, fitted.predict(None, x[0]).mean.repeat(2))
    close(fitted.log_prob(nobody), [0, 0])
    close(fitted.memberships(nobody), fitted.proportions.expand(2, -1))
    with pytest.raises(ValueError, match="`mask` is all false"):
        mc.MagmaClust(1).fit(nobody)


def test_the_gradient_of_a_student_forecast_is_that_of_its_value(parts):
    model = mc.MagmaClust(2, likelihood="student").fit(parts[0], n_init=1, tol=0.1)
    x = torch.linspace(1, 5, 5).double().expand(24, -1)
    y = model.mean_processes(x[0]).mean[0].repeat(24, 1)
    y[:, 4] += torch.linspace(0, 8, 24)

    def forecast(values):
        return model(mc.Cohort.from_padded(x, values, x > 0), [6.0]).mean

    (gradient,) = torch.autograd.grad(forecast(y.requires_grad_()).sum(), y)
    step = 1e-4 * torch.eye(5)[4]
    close(gradient[:, 4], (forecast(y + step) - forecast(y - step)) / 2e-4, 2e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_computed_in_single(fitted, parts, dtype):
    low = torch.nn.Sequential(copy.deepcopy(fitted)).to(dtype)[0].predict(parts[1], [8.0]).mean
    assert low.dtype == torch.float32
    close(low, fitted.predict(parts[1], [8.0]).mean, 1e-3)


def test_the_model_is_built_on_the_default_device(parts):
    with torch.device("meta"):
        model = mc.MagmaClust(2)
    assert all(tensor.is_meta for tensor in model.parameters())
    assert model.prepare(parts[0]).proportions.device.type == "cpu"


def test_inducing_points_do_not_pile_up_behind_inputs_that_move():
    x = 10 * torch.rand(64, 8, 2, generator=torch.Generator().manual_seed(0)).double()
    y, mask = x.sum(-1).sin() + x[:, :1, 0], torch.ones(64, 8, dtype=torch.bool)
    model = mc.MagmaClust(2).prepare(mc.Cohort.from_padded(x, y, mask))
    sizes = []
    for step in range(16):
        model.e_step(mc.Cohort.from_padded(x + 3 * step, y, mask), n_total=64)
        sizes.append(len(model.state.inducing))
    assert sizes[-1] <= 3 * len(model.e_step(mc.Cohort.from_padded(x + 45, y, mask)).state.inducing)
    assert sizes[-1] < 1.5 * max(sizes[:4])
