"""What the layer computes: against the model, the paper's formulas, and its own promises."""

import copy
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.core import conditioning, terms

from .. import dense
from ..support import close
from .support import AT, LIKELIHOODS, batch_of, layer_of, step

OPTIONS = [
    {},
    {"likelihood": "student"},
    {"likelihood": "poisson", "individual_params": "cluster"},
    {"likelihood": "negative_binomial", "mean_params": "cluster"},
    {"likelihood": "ordinal", "limits": (0, 5)},
    {"transform": "learnt", "limits": (None, 3.0), "individual_kernel": "trend + varying(noise)"},
    {"prior_mean": [0.0, 1.0], "mean_kernel": "matern32"},
]


def cohort_of(batch):
    y = batch.y
    if batch.output_id is not None:
        y = y[..., None].where(batch.output_id[..., None] == torch.arange(2), torch.nan)
    return mc.Cohort.from_padded(batch.x, y, batch.mask, noise_variance=batch.noise_variance)


def everything(posterior, **options):
    law, generator = posterior.predict(AT, **options), torch.Generator().manual_seed(0)
    draws = posterior.rsample(AT, (2,), generator=generator, **options)
    parts = posterior.memberships, posterior.log_prob, law.mean, law.variance, draws
    return torch.cat([part.flatten() for part in (*parts, *posterior.latent(AT, **options))])


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_model_and_its_layer_forecast_alike(options, device, tmp_path):
    def data(seed):
        is_count = options.get("likelihood") in ("poisson", "negative_binomial", "ordinal")
        batch = batch_of(20, 6, seed, "poisson" if is_count else None)
        top = options.get("limits", (0, 1e9))[1]
        return cohort_of(replace(batch, y=batch.y.clamp_max(top)))

    training, new = data(0), data(1)
    model = mc.MagmaClust(2, **options).to(device).fit(training, n_init=1, tol=0.1)
    model.variance_scale = 1.3
    layer, expected = model.as_layer(), model.predict(new, AT)
    posterior = layer(new.to_batch().to(device))
    law, values = posterior.predict(AT.to(device)), new.y[:60].to(device)
    tolerance = 1e-9 if options.keys() <= {"prior_mean", "mean_kernel"} else 2e-3
    close(posterior.memberships, expected.probabilities, tolerance)
    close(posterior.log_prob, model.log_prob(new), tolerance)
    close(law.mean.flatten(), expected.mean, tolerance)
    close(law.variance.flatten(), expected.variance, tolerance)
    close(law.log_prob(values.view(20, 3)).flatten(), expected.log_prob(values), tolerance)
    close(layer.elbo(posterior, 50), model.elbo(new, n_total=50), max(tolerance, 1e-7) * 2)
    mc.MagmaClust.from_layer(layer, training).save(tmp_path / "model.pt")
    close(mc.load(tmp_path / "model.pt").predict(new, AT).variance, expected.variance)
    assert not set(layer.parameters()) & set(model.parameters())


def test_several_outputs_with_known_errors_and_their_own_transforms():
    batch = batch_of(20, 8, n_outputs=2)
    cohort = cohort_of(replace(batch, noise_variance=None))
    model = mc.MagmaClust(2, transform=[None, "log"]).fit(cohort, n_init=1, tol=0.1)
    at, outputs = AT.repeat(2), torch.arange(2).repeat_interleave(3)
    law = model.as_layer()(cohort.to_batch()).predict(at, outputs)
    close(law.mean.flatten(), model.predict(cohort, AT).mean)
    known = replace(plain := batch_of(), noise_variance=plain.x / 10)
    model = mc.MagmaClust(2).fit(cohort_of(known), n_init=1, tol=0.1)
    close((posterior := model.as_layer()(known)).log_prob, model.log_prob(cohort_of(known)))
    close(posterior.predict(AT, noise_variance=AT).variance, posterior.predict(AT).variance + AT)


def test_its_e_step_is_the_models():
    batch, other = batch_of(20), batch_of(8, seed=3)
    model = mc.MagmaClust(2, inducing=torch.linspace(0, 10, 7)).prepare(cohort_of(batch))
    layer = model.as_layer()
    for _ in range(3):
        model.e_step(cohort_of(other), n_total=400)
        layer.e_step(layer(other), 400)
    close(layer(batch).log_prob, model.log_prob(cohort_of(batch)))


@pytest.mark.parametrize(
    ("module", "name"), [(terms.Projected, "contract"), (conditioning.Conditioned, "explain")]
)
def test_a_fault_in_the_core_fails_both_the_model_and_the_layer(module, name, monkeypatch):
    frame = mc.simulate(9, 2, 4, grid_size=6)
    model, cohort = mc.MagmaClust(2, inducing=None).prepare(frame), mc.Cohort.from_frame(frame)
    twin, layer = dense.mirror(model, frame, [(7.5,)]), model.as_layer()
    own = twin.own(0, 0)
    mean = twin.predict(*twin.series[1], [(7.5,)], lambda k: own)[2][:, 0]
    best = twin.elbo()

    def errors():
        posterior = layer(cohort.to_batch())
        of_model = copy.deepcopy(model).e_step(frame).memberships(), model.predict(cohort, [7.5])
        joint = np.log(twin.pi) + twin.expected_log_likelihood()
        gain = np.logaddexp(*joint.T).sum() - (twin.tau * joint).sum()
        entropy = -torch.xlogy(*[torch.tensor(twin.tau)] * 2).sum().item()
        return [
            np.abs(of_model[0] - twin.updated_memberships()).max(axis=None)
            + np.abs(of_model[1].cluster_means[:, 0].numpy() - mean).max(),
            abs(layer.elbo(posterior, 9).item() - (best + gain - entropy))
            + np.abs(
                posterior.latent(torch.tensor([7.5]))[0][0, :, 0].detach().numpy() - mean
            ).max(),
        ]

    assert max(errors()) < 1e-4
    sound = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: tuple(-part for part in sound(*a)))
    assert min(errors()) > 0.1


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_what_is_under_the_mask_changes_no_result_and_no_gradient(likelihood):
    layer, batch, results = layer_of(likelihood), batch_of(likelihood=likelihood), []
    batch.mask[0] = False
    for filler in (0.0, torch.nan, -torch.inf):
        x, y, offset = (
            t.masked_fill(~batch.mask, filler).requires_grad_()
            for t in (batch.x, batch.y, batch.x / 20)
        )
        posterior = layer(mc.Batch(x, y, batch.mask), offset=offset)
        values = torch.cat([everything(posterior), layer.elbo(posterior, 30)[None]])
        gradients = torch.autograd.grad(values.sum(), [x, y, offset, *layer.parameters()])
        results.append(torch.cat([values, *(part.flatten() for part in gradients)]))
    assert results[0].isfinite().all()
    assert results[0].equal(results[1])
    assert results[0].equal(results[2])
    close(posterior.log_prob[0], 0)
    close(layer.elbo(layer(batch), 30), layer.elbo(layer(batch[1:].packed()), 30))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_an_update_equals_conditioning_on_everything(likelihood):
    layer, batch = layer_of(likelihood), batch_of(likelihood=likelihood)
    offset, weights = batch.x.cos() / 3, batch.x[:, :2]
    stepwise = layer(batch[:, :2], weights, offset[:, :2]).update(batch[:, 2:], offset[:, 2:])
    close(everything(stepwise), everything(layer(batch, weights, offset)))


def test_an_offset_shifts_the_curve_and_weights_replace_the_proportions():
    layer, batch = layer_of(), batch_of()
    shifted = layer(replace(batch, y=batch.y + batch.x), offset=batch.x)
    close(shifted.predict(AT, offset=AT.expand(12, -1)).mean, layer(batch).predict(AT).mean + AT)
    certain = torch.tensor([0.0, -torch.inf]).expand(12, -1)
    close(layer(batch, certain).memberships, certain.exp())


def test_draws_have_the_joint_law_of_the_model():
    cohort = cohort_of(batch := batch_of(20))
    model, at = mc.MagmaClust(2).prepare(cohort), torch.tensor([3.0, 3.5, 12.0])
    posterior, generator = model.as_layer()(batch[:1]), torch.Generator().manual_seed(0)
    draws = posterior.rsample(at, (200, 200), generator=generator).flatten(0, 1)[:, 0, 1]
    joint = model.predict(cohort, at, noise=False).distribution(0).component_distribution
    close(draws.mean(0), joint.mean[1], 0.02)
    close(
        draws.T.corrcoef(),
        (c := joint.covariance_matrix[1]) / c.diag().outer(c.diag()).sqrt(),
        0.02,
    )
    torch.manual_seed(0)
    values = (law := posterior.predict(at)).sample((40_000,))
    close(values.mean(0), law.mean, 0.02)
    close(values.var(0) / law.variance, 1, 0.05)


class Deep(gpytorch.kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Dropout()
        )
        prior = gpytorch.priors.LogNormalPrior(0.0, 1.0)
        self.base = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(lengthscale_prior=prior)
        )
        self.register_added_loss_term("decay")

    def forward(self, a, b, diag=False, **_):
        self.update_added_loss_term("decay", Decay(self.network[0].weight))
        return self.base(self.network(a), self.network(b), diag=diag)


class Decay(gpytorch.mlls.AddedLossTerm):
    def __init__(self, weight):
        self.weight = weight

    def loss(self):
        return -7 * self.weight.square().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("role", ["mean", "individual"])
@pytest.mark.parametrize("sharing", ["shared", "cluster"])
def test_any_kernel_trains_with_its_priors_and_added_losses(role, sharing, dtype):
    torch.manual_seed(0)
    layer = layer_of(dtype=dtype, **{f"{role}_kernel": Deep(), f"{role}_params": sharing})
    batch = batch_of()
    model = mc.MagmaClust.from_layer(layer, cohort_of(batch))
    model._inducing = layer.state.inducing
    close(layer.elbo(layer(batch), 100), model.elbo(cohort_of(batch), n_total=100), 1e-4)
    kernel, empty = getattr(layer, f"{role}_kernel"), replace(batch, mask=batch.mask & False)
    if (role, sharing) == ("individual", "shared"):
        before = layer.elbo(layer(empty), 1).item()
        weight = kernel.network[0].weight.data
        weight *= 2
        close(layer.elbo(layer(empty), 1) - before, -7 * 0.75 * weight.square().sum(), 1e-4)
    step(layer, batch)
    assert all(p.grad.abs().sum() > 0 for p in kernel.parameters())


@pytest.mark.parametrize(
    "options",
    [{}, {"likelihood": "student", "transform": "learnt"}, {"individual_kernel": Deep}],
    ids=str,
)
def test_a_posterior_is_a_value_and_the_order_of_a_step_is_free(options):
    first = layer_of(**{name: v() if callable(v) else v for name, v in options.items()})
    batch, ends = batch_of(), []
    expected = everything(first(batch))
    for is_early in (True, False):
        layer = copy.deepcopy(first) if "individual_kernel" not in options else first
        optimizer, posterior = torch.optim.SGD(layer.parameters(), 1e-3), layer(batch)
        expected = everything(layer(batch))
        if is_early:
            layer.e_step(posterior, 100)
        (-layer.elbo(posterior, 100)).backward()
        optimizer.step()
        if not is_early:
            layer.e_step(posterior, 100)
        close(everything(posterior), expected, 1e-12)
        ends.append(everything(layer(batch)))
        assert not ends[-1].allclose(expected)
    assert "individual_kernel" in options or ends[0].allclose(ends[1])


def test_the_stored_means_do_not_move_with_the_prior():
    layer, nobody = layer_of(), replace(batch := batch_of(1), mask=batch.mask & False)
    before = layer(nobody).latent(AT[:2])[0]
    layer.mean_kernel.base_kernel.lengthscale = (
        1.1 * layer.mean_kernel.base_kernel.lengthscale.detach()
    )
    layer.mean_kernel.outputscale = 3 * layer.mean_kernel.outputscale.detach()
    close(layer(nobody).latent(AT[:2])[0], before, 0.05)


def test_trained_alone_it_finds_the_clusters():
    frame = mc.simulate(120, 3, 10, seed=1)
    cohort = mc.Cohort.from_frame(frame)
    layer = mc.MagmaClustLayer(3).initialize(batch := cohort.to_batch())
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for start in range(0, 2400, 30):
        posterior = layer(batch[start % 120 :][:30])
        optimizer.zero_grad()
        (-layer.elbo(posterior, 120)).backward()
        optimizer.step()
        layer.e_step(posterior, 120)
    fitted = mc.MagmaClust(3).fit(cohort)
    assert layer(batch).log_prob.sum() > fitted.log_prob(cohort).sum() - 0.03 * len(frame)
