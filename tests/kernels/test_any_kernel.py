import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, priors

import magmaclust_torch as mc

from ..support import close, value
from .zoo import ZOO, Deep

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")

ROLES = [
    ("mean", "shared"),
    ("mean", "cluster"),
    *(("individual", s) for s in ("shared", "cluster", "individual")),
]


@pytest.fixture(scope="module")
def cohort():
    frame = mc.simulate(10, 2, 5, seed=1, grid_size=8)
    frame["Dose"] = frame["ID"] % 3 / 2
    frame["Output"] = (frame["Output"] - 25) / 5
    return mc.Cohort.from_frame(frame, inputs=["Input", "Dose"])


@pytest.mark.parametrize(("role", "sharing"), ROLES)
@pytest.mark.parametrize("name", ZOO)
def test_kernel_role_and_sharing(cohort, name, role, sharing, device):
    torch.manual_seed(0)
    kernel = ZOO[name]()
    options = {f"{role}_kernel": kernel, f"{role}_params": sharing}
    if (name, sharing) == ("unbatched", "individual"):
        with pytest.raises(ValueError, match="does not broadcast"):
            mc.MagmaClust(2, **options)
        return
    model = mc.MagmaClust(2, **options).to(device).prepare(cohort)
    start = model.elbo(cohort).item()
    model.fit(cohort, max_iter=1, n_init=1, tol=0.02)
    assert model.history["elbo"].iloc[-1] > start + 1
    assert getattr(model, f"{role}_kernel") is kernel
    assert kernel.batch_shape == ()
    prediction = model.predict(cohort, cohort)
    close(prediction.distribution(1).variance, prediction.variance[:5])
    assert model.hyperparameters()["value"].notna().all()

    # Whatever the batching, each owner's covariance is GPyTorch's own at that owner's parameters.
    process, x = getattr(model, f"{role}_process"), cohort.x[:5].to(device)
    twin = copy.deepcopy(process)
    with torch.no_grad():
        if sharing != "shared":
            process.offsets += torch.randn_like(process.offsets) / 5
        if sharing == "individual":
            ours = process.functions(process.offsets).covariance(x, x)[0, 1]
        else:
            ours = process.covariance(x, x)[-1]
        if sharing != "shared":
            for parameter, raw in twin.values(
                twin.offsets[1].copy_(process.offsets[1])
            ).raw.items():
                parameter.copy_(raw)
        close(ours, twin.kernel(x).to_dense())


@pytest.mark.parametrize("sharing", ["shared", "cluster", "individual"])
def test_priors_constraints_and_frozen_parameters(parts, sharing):
    def fit(**options):
        kernel = kernels.ScaleKernel(kernels.RBFKernel(**options))
        model = mc.MagmaClust(2, individual_kernel=kernel, individual_params=sharing)
        return value(model.fit(parts[0], n_init=1, tol=1e-3), "individual", "rbf.lengthscale")

    assert np.median(fit()) < 2
    close(fit(lengthscale_prior=priors.NormalPrior(3.0, 0.001)), 3, 0.01)
    for options in (
        {"lengthscale_constraint": constraints.Interval(2.5, 4)},
        {"lengthscale_constraint": constraints.GreaterThan(2.5)},
        {"lengthscale_constraint": constraints.GreaterThan(2.5, transform=None)},
        {"lengthscale_prior": priors.UniformPrior(2.5, 4.0)},
    ):
        found = fit(**options)
        assert 2.5 <= found.min() < 3.2

    kernel = kernels.ScaleKernel(kernels.RBFKernel()).double()
    kernel.base_kernel.lengthscale = 2.25
    kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    model = mc.MagmaClust(2, individual_kernel=kernel, individual_params=sharing).fit(parts[0])
    close(value(model, "individual", "rbf.lengthscale"), 2.25, 1e-12)


def test_the_prior_is_part_of_the_objective(parts):
    prior = priors.GammaPrior(3.0, 2.0)
    plain = mc.MagmaClust(2, kernels.ScaleKernel(kernels.RBFKernel())).prepare(parts[0])
    mapped = mc.MagmaClust(
        2, kernels.ScaleKernel(kernels.RBFKernel(lengthscale_prior=prior))
    ).prepare(parts[0])
    close(
        mapped.elbo(parts[0]) - plain.elbo(parts[0]),
        prior.log_prob(mapped.mean_kernel.base_kernel.lengthscale).item(),
    )


def test_values_that_the_user_set_are_the_start(parts):
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = 0.25
    model = mc.MagmaClust(2, individual_kernel="rbf(lengthscale=1)", likelihood=likelihood)
    model.mean_kernel.outputscale = 1.0
    model.prepare(parts[0].assign(Input=1000 * parts[0]["Input"]))
    close(
        [
            likelihood.noise.item(),
            model.mean_kernel.outputscale.item(),
            model.individual_kernel.base_kernel.lengthscale.item(),
        ],
        [0.25, 1, 1],
    )
    assert model.mean_kernel.base_kernel.lengthscale > 100


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_gpytorchs_defaults_do_not_tie_the_fit_to_units(fitted, parts, unit):
    modules = (kernels.ScaleKernel(kernels.RBFKernel()) for _ in range(2))
    model = mc.MagmaClust(
        2, *modules, gpytorch.means.ConstantMean(), gpytorch.likelihoods.GaussianLikelihood()
    )
    training, observed = (part.assign(Output=unit * part["Output"]) for part in parts[:2])
    close(
        model.fit(training).predict(observed, [9.0]).mean / unit,
        fitted.predict(parts[1], [9.0]).mean,
        1e-4,
    )


def test_a_network_in_both_kernels_stays_tied_and_is_trained(cohort):
    torch.manual_seed(0)
    network = torch.nn.Linear(2, 2)
    before = network.weight.detach().clone()
    model = mc.MagmaClust(2, Deep(network), Deep(network), individual_params="cluster").fit(
        cohort, max_iter=4
    )
    assert (
        model.mean_kernel.network.weight is model.individual_kernel.network.weight is network.weight
    )
    assert not torch.allclose(network.weight.float(), before)
    assert network.weight.grad is None
    close(model.elbo(cohort), model.history["elbo"].max())


def test_kernels_that_cannot_work_say_why(cohort):
    with pytest.raises(ValueError, match="batch_shape"):
        mc.MagmaClust(mean_kernel=kernels.RBFKernel(batch_shape=torch.Size([3])))
    with pytest.raises(TypeError, match="gpytorch Kernel"):
        mc.MagmaClust(mean_kernel=kernels.RBFKernel)
    for n_dims, data in ((3, cohort), (2, mc.simulate(5))):
        with pytest.raises(ValueError, match="`individual_kernel` cannot be evaluated"):
            mc.MagmaClust(individual_kernel=kernels.RBFKernel(ard_num_dims=n_dims)).fit(data)
    with pytest.raises(ValueError, match="one value for each pair"):
        mc.MagmaClust(mean_kernel=kernels.MultitaskKernel(kernels.RBFKernel(), 2)).fit(cohort)
