"""The model inside other people's PyTorch code."""

import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import magmaclust_torch as mc

from .support import SHARINGS, close, labels, sharing_name, truth


class Parent(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.encoder = torch.nn.Linear(1, 2)
        self.model = mc.MagmaClust(2, **options)

    def forward(self, method, *args):
        return getattr(self.model, method)(*args)


def tensors():
    generator = torch.Generator().manual_seed(0)
    ids = torch.tensor([0, 0, 0, 1, 1, 1, 2, 2, 3])
    x = torch.tensor([0.0, 1, 1, 0, 1, 1, 0.5, 2, 2], dtype=torch.float64)  # With equal rows.
    return (
        x,
        torch.randn(9, generator=generator).double(),
        ids,
        torch.randn(4, 2, generator=generator).double(),
    )


@pytest.mark.parametrize("inducing", ["auto", None, 3])
@pytest.mark.parametrize("options", [SHARINGS[0], SHARINGS[1], SHARINGS[5]], ids=sharing_name)
def test_gradients_reach_inputs_outputs_weights_and_parameters(options, inducing):
    x, y, ids, weights = tensors()
    parent = Parent(inducing=inducing, **options)
    parent.model.prepare(mc.Cohort.from_tensors(x, y, ids), init=weights.softmax(1))
    names, values = zip(*parent.model.named_parameters("model"), strict=True)

    def call(method):
        def function(x, y, weights, *values):
            cohort = mc.Cohort.from_tensors(x, y, ids)
            args = (
                (cohort, x[:2] + 0.3, True, weights) if method == "forward" else (cohort, weights)
            )
            result = torch.func.functional_call(
                parent, dict(zip(names, values, strict=True)), (method, *args)
            )
            if method == "forward":
                return result.mean, result.variance, result.distribution(1).log_prob(y[:2])
            return result

        return function

    inputs = [t.detach().clone().requires_grad_() for t in (x, y, weights, *values)]
    # A new individual's own parameters are estimated, and then count as constants.
    for method in (
        ("elbo",)
        if options["individual_params"] == "individual"
        else ("elbo", "log_prob", "forward")
    ):
        assert gradcheck(call(method), inputs, atol=1e-4)


def test_second_derivatives_of_the_bound():
    x, y, ids, _ = tensors()
    model = mc.MagmaClust(2).prepare(mc.Cohort.from_tensors(x, y, ids))
    assert gradgradcheck(
        lambda y: model.elbo(mc.Cohort.from_tensors(x, y, ids)), y.requires_grad_()
    )


@pytest.mark.parametrize("options", SHARINGS[:3], ids=sharing_name)
def test_an_encoder_trains_with_the_model(parts, options, device):
    torch.manual_seed(0)
    parent = Parent(**options).to(device)
    x, y, ids = (
        torch.tensor(parts[0][name].to_numpy(), device=device) for name in ("Input", "Output", "ID")
    )
    x, model, bounds = x[:, None].float(), parent.model, []
    model.prepare(mc.Cohort.from_tensors(parent.encoder(x), y, ids))
    optimizer, before = (
        torch.optim.Adam(parent.parameters(), lr=0.05),
        parent.encoder.weight.detach().clone(),
    )
    for _ in range(35):
        cohort = mc.Cohort.from_tensors(parent.encoder(x), y, ids)
        model.e_step(cohort)
        optimizer.zero_grad()
        (loss := -model.elbo(cohort)).backward()
        optimizer.step()
        bounds.append(-loss.item())
    assert bounds[-1] > bounds[0] + 15
    assert (parent.encoder.weight - before).abs().max() > 0.05


def test_a_loop_over_mini_batches_and_its_guard(fitted, parts):
    model, batch = copy.deepcopy(fitted), parts[0][parts[0]["ID"] < 20]
    with pytest.raises(ValueError, match="e_step"):
        model.elbo(batch)
    assert model.e_step(batch).elbo(batch).isfinite()
    assert (labels(model) == labels(fitted)[:19]).mean() > 0.9


def test_log_weights_replace_the_proportions(fitted, parts):
    training, observed, _ = parts
    model, shared = copy.deepcopy(fitted), fitted.proportions.log()
    close(model.elbo(training, shared.expand(30, 2) + 5), model.elbo(training))
    close(model.log_prob(observed, shared.expand(6, 2)), model.log_prob(observed))

    forced = pd.DataFrame({0: [0, -np.inf] * 3, 1: [-np.inf, 0] * 3}, index=range(31, 37))
    expected = np.tile(np.eye(2), (3, 1))
    close(model.memberships(observed, log_weights=forced[::-1]), expected)
    close(model.predict(observed, [1.0], log_weights=forced.to_numpy()).probabilities, expected)
    close(model.predict(None, [1.0], log_weights=forced).probabilities, expected)
    hard = torch.eye(2).repeat(15, 1)
    close(model.e_step(training, hard.log()).memberships(), hard)
    assert model.elbo(training, hard.log()).isfinite()
    close(model.prepare(training, hard.log()).memberships(), hard)
    for bad, message in (
        (torch.zeros(5, 2), "6 individuals"),
        (torch.zeros(6, 3), r"\(6, 2\)"),
        (torch.full((6, 2), np.nan), "individual 31"),
    ):
        with pytest.raises(ValueError, match=message):
            model.log_prob(observed, bad)


@pytest.mark.parametrize(
    "factory",
    [
        lambda params: torch.optim.Adam(params, lr=0.1),
        lambda params: torch.optim.LBFGS(params, max_iter=5, line_search_fn="strong_wolfe"),
        lambda params: torch.optim.Rprop(params),
    ],
    ids=["adam", "lbfgs", "rprop"],
)
def test_any_optimiser_reaches_the_same_fit(fitted, parts, factory):
    model = mc.MagmaClust(2).fit(parts[0], optimizer=factory)
    assert model.history["elbo"].is_monotonic_increasing
    assert model.history["elbo"].iloc[-1] == pytest.approx(fitted.history["elbo"].iloc[-1], abs=0.5)


def test_a_diverging_optimiser_is_undone_and_reported(parts):
    with pytest.warns(UserWarning, match="optimizer"):
        model = mc.MagmaClust(2).fit(
            parts[0], init=truth(parts[0]), optimizer=lambda params: torch.optim.SGD(params, lr=1e6)
        )
    assert not model.converged
    assert model.predict(*parts[1:]).mean.isfinite().all()
    with pytest.raises(TypeError, match="parameters that it is given"):
        model.fit(parts[0], optimizer=lambda _: torch.optim.Adam(model.parameters()))


@pytest.mark.parametrize("options", [SHARINGS[0], SHARINGS[4], SHARINGS[2]], ids=sharing_name)
def test_it_survives_whatever_its_parent_does(parts, options):
    training, observed, targets = (
        part.assign(Dose=part["ID"] % 2).rename(columns={"Input": "Age"}) for part in parts
    )
    parent = Parent(**options)
    parent.model.fit(mc.Cohort.from_frame(training, inputs=["Age", "Dose"]))

    def forecast(module):
        return module.model.predict(observed, targets).to_frame()

    expected, twin = forecast(parent), Parent(**options)
    twin.load_state_dict({name: tensor.clone() for name, tensor in parent.state_dict().items()})
    for other in (
        twin,
        copy.deepcopy(parent),
        pickle.loads(pickle.dumps(parent)),
        parent.eval().to("cpu"),
    ):
        assert forecast(other).equals(expected)
        assert other.model.memberships().equals(parent.model.memberships())
    with torch.inference_mode():
        assert forecast(parent).equals(expected)
        cohort = mc.Cohort.from_frame(observed, inputs=["Age", "Dose"])
        close(
            parent.model(cohort, torch.ones(1, 2)).distribution(31).mean,
            parent.model(observed, [[1, 1]]).mean[0],
        )
        close(parent.model.log_prob(cohort), twin.model.log_prob(observed))
    assert forecast(copy.deepcopy(parent).requires_grad_(False)).equals(expected)
    assert parent.float().model.predict(observed, targets).mean.dtype == torch.float32
    close(forecast(parent), expected, 1e-2)
    close(forecast(parent.double()), expected, 1e-3)


def test_nothing_is_stale_after_a_parameter_changes(fitted, parts):
    model = copy.deepcopy(fitted)
    before = model.predict(*parts[1:]).mean
    model.mean_kernel.base_kernel.lengthscale = 0.9 * fitted.mean_kernel.base_kernel.lengthscale
    model.prior_mean.constant = -3.0
    assert not torch.allclose(model.predict(*parts[1:]).mean, before)
    # The posterior is the one that the training data give under the new prior.
    refit = copy.deepcopy(model).requires_grad_(False).prepare(parts[0], init=model.memberships())
    close(model.predict(*parts[1:]).mean, refit.predict(*parts[1:]).mean, 1e-3)


def test_no_global_setting_changes(parts):
    def settings():
        flags = (gpytorch.settings.lazily_evaluate_kernels, gpytorch.settings.debug)
        return (
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
            torch.get_num_threads(),
            [flag.on() for flag in flags],
            np.geterr(),
        )

    with torch.no_grad():
        before = settings()
        mc.MagmaClust(2, individual_params="individual").fit(parts[0]).predict(
            *parts[1:]
        ).to_frame()
        assert settings() == before


def test_the_state_of_another_number_of_clusters_is_refused(fitted):
    with pytest.raises(RuntimeError, match="2 clusters, but the model has 3"):
        mc.MagmaClust(3).load_state_dict(fitted.state_dict())


def test_parts_cannot_be_swapped_unnoticed():
    with pytest.raises(AttributeError, match="new MagmaClust"):
        mc.MagmaClust().mean_kernel = gpytorch.kernels.RBFKernel()
