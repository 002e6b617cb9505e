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
