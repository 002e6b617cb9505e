"""The package against the paper's formulas and against MagmaClustR."""

import json

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

import magmaclust_torch as mc
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.inference.em import EM
from magmaclust_torch.runtime.ranks import Ranks

from . import dense
from .support import SHARINGS, close, long_frame, sharing_name

AT = [0.5, 2.0, 6.5]


def irregular(seed, size, first_id=1):
    """A small cohort on a coarse grid, where the dense inverses are accurate."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 7, size)
    x = rng.integers(0, 7, lengths.sum()).astype(float)  # Some individuals repeat an input.
    ids = np.repeat(np.arange(size) + first_id, lengths)
    return pd.DataFrame(
        {"ID": ids, "Input": x, "Output": np.sin(x) * (ids % 2) + rng.normal(size=len(x))}
    )


def scrambled(frame, device="cpu", n_clusters=2, **options):
    """A model with soft memberships, and different parameters wherever they may differ."""
    rng = np.random.default_rng(1)
    init = rng.dirichlet(
        np.ones(n_clusters), frame.ID.nunique() if hasattr(frame, "ID") else len(frame)
    )
    model = mc.MagmaClust(n_clusters, **options).to(device).prepare(frame, init=init)
    with torch.no_grad():
        model.mean_kernel.base_kernel.lengthscale = 0.7
        for name, parameter in model.named_parameters():
            if name.endswith("offsets"):
                parameter.copy_(torch.tensor(rng.normal(0, 0.15, parameter.shape)))
    return model


def shrinkage(model):
    process = model.individual_process
    return process.parameter_deltas.square().sum().item() / 2 if process.per_individual else 0.0


@pytest.mark.parametrize("options", SHARINGS, ids=sharing_name)
def test_bound_memberships_and_posterior_equal_the_dense_formulas(options, device):
    frame = irregular(0, 9)
    model = scrambled(frame, device, **options)
    before = dense.mirror(model, frame)
    close(model.elbo(frame), before.elbo() - shrinkage(model))

    model.e_step(frame)
    close(model.memberships(), before.updated_memberships())
    after = dense.mirror(model, frame, [(t,) for t in AT])
    posterior = model.mean_processes(np.ravel(after.grid))
    close(posterior.mean, after.mean)
    close(posterior.covariance_matrix, after.cov)
    close(model.proportions, after.pi)

    n_mean = 3 * (2 if options["mean_params"] == "cluster" else 1)
    n_own = 3 * {"shared": 1, "cluster": 2, "individual": 9}[options["individual_params"]]
    close(model.vbic(), dense.mirror(model, frame).elbo() - (n_mean + n_own + 1) * np.log(9) / 2)


@pytest.mark.parametrize("options", SHARINGS, ids=sharing_name)
def test_predictions_equal_the_dense_formulas(options, device):
    frame, new = irregular(0, 9), irregular(5, 4, first_id=100)
    model = scrambled(frame, device, **options).e_step(frame)
    twin = dense.mirror(model, frame, [(t,) for t in [*AT, *new["Input"]]])
    prediction, log_prob = model.predict(new, AT), model.log_prob(new)
    table = prediction.to_frame(by_cluster=True)

    for j, (name, series) in enumerate(dense.series_of(new).items()):
        own = lambda k: twin.own(0, k)  # noqa: E731
        if options["individual_params"] == "individual":
            kernel, scale = (
                model.individual_kernel,
                prediction._forecast.forecaster.parameter_deltas[j].exp().tolist(),
            )
            centre = [
                kernel.outputscale.item(),
                kernel.base_kernel.lengthscale.item(),
                model.likelihood.noise.item(),
            ]
            own = lambda k, values=np.multiply(centre, scale): dense.individual_rbf(*values)  # noqa: B008, E731
        density, weights, means, covariances = twin.predict(*series, [(t,) for t in AT], own)
        rows, joint = table[table["ID"] == name], prediction.distribution(name)
        close(log_prob[j], density)
        close(model.memberships(new).loc[name], weights)
        close(rows["Proba"][:2], weights)
        close(rows["Mean"], means.T.ravel())
        close(rows["Var"], np.einsum("kaa->ak", covariances).ravel())
        close(joint.component_distribution.covariance_matrix, covariances)
        close(joint.mean, weights @ means)


def test_a_new_individuals_parameters_are_a_fixed_point_of_the_papers_em():
    frame, new = irregular(0, 9), irregular(11, 1, first_id=100)
    model = scrambled(frame, individual_params="individual").e_step(frame)
    twin = dense.mirror(model, frame, [(t,) for t in new["Input"]])
    kernel = model.individual_kernel
    centre = np.array(
        [
            kernel.outputscale.item(),
            kernel.base_kernel.lengthscale.item(),
            model.likelihood.noise.item(),
        ]
    )

    dispersion = model.individual_process.dispersion.copy_(torch.tensor([0.7, 1.0, 1.5])).numpy()
    offsets = model.predict(new, AT)._forecast.forecaster.parameter_deltas[0].numpy()

    def objective(z):
        own = dense.individual_rbf(*centre * np.exp(z))
        return (
            twin.predict(*dense.series_of(new)[100], [], lambda k: own)[0]
            - np.square(z / dispersion).sum() / 2
        )

    assert np.abs(offsets).max() > 0.05
    for step in np.concatenate([np.eye(3), -np.eye(3)]) * 0.02:
        assert objective(offsets + step) < objective(offsets)


@pytest.mark.parametrize("common", [False, True])
def test_with_one_cluster_the_bound_is_the_exact_marginal_likelihood(common):
    rng = np.random.default_rng(0)
    frame = long_frame(np.arange(6.0), rng.normal(size=(8, 6))) if common else irregular(2, 8)
    model = mc.MagmaClust(1).fit(frame)
    constant, *parameters = (
        model.hyperparameters()
        .set_index(["process", "parameter"])["value"]
        .iloc[[2, 0, 1, 3, 4, 5]]
    )
    points, ids = [(t,) for t in frame["Input"]], frame["ID"].to_numpy()
    covariance = dense.matrix(dense.rbf(*parameters[:2]), points, points)
    covariance += dense.matrix(dense.rbf(*parameters[2:4]), points, points) * (ids[:, None] == ids)
    covariance += parameters[4] * np.eye(len(ids))
    exact = multivariate_normal(np.full(len(ids), constant), covariance).logpdf(frame["Output"])
    close(model.elbo(frame), exact, 1e-8)
    close(model.history["elbo"].iloc[-1], exact, 1e-8)


def test_known_variances_equal_the_dense_formulas():
    frame, new = irregular(0, 9), irregular(5, 1, first_id=100)
    frame["Known"], new["Known"] = np.arange(len(frame)) % 3 / 2, np.arange(len(new)) / 3
    cohort = mc.Cohort.from_frame(frame, noise_variance="Known")
    model = scrambled(cohort).e_step(frame)
    twin = dense.mirror(model, frame, [(t,) for t in [*AT, *new["Input"]]])
    close(model.elbo(cohort), dense.mirror(model, frame).elbo())
    _, weights, means, covariances = twin.predict(
        *dense.series_of(new)[100], [(t,) for t in AT], lambda k: twin.own(0, k)
    )
    prediction = model.predict(new, AT)
    close(prediction.probabilities[0], weights)
    close(prediction.cluster_means, means)
    close(prediction.cluster_variances, np.einsum("kaa->ka", covariances))


def test_magmaclustr_reference(shared):
    case = json.loads((shared / "magmaclustr_reference.json").read_text())
    frame, expected, new = pd.DataFrame(case["training"]), case["expected"], case["new_individual"]
    clusters, individuals = case["clusters"], case["individuals"]
    # The cohort's values are frozen at the new individual's, which then keeps them.
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    kernel.outputscale, kernel.base_kernel.lengthscale = new["variance"], new["lengthscale"]
    likelihood.noise = torch.tensor(new["noise_variance"], dtype=torch.float64)
    model = mc.MagmaClust(
        2,
        "rbf",
        kernel.requires_grad_(False),
        clusters["prior_mean"],
        likelihood.requires_grad_(False),
        "cluster",
        "individual",
    ).prepare(frame, init=case["memberships"])
    for process, values in (
        (model.mean_process, clusters),
        (model.individual_process, individuals),
    ):
        columns = [
            values[name] for name in ("variance", "lengthscale", "noise_variance") if name in values
        ]
        with torch.no_grad():
            for (slot, offset), column in zip(
                process.split(process.parameter_deltas), columns, strict=True
            ):
                raw = slot.constraint.inverse_transform(torch.tensor(column, dtype=torch.float64))
                offset.copy_(slot.to_free(raw.view_as(offset)) - slot.to_free(slot.parameter))
    weights = np.log(np.tile(case["proportions"], (6, 1)))

    em = EM(
        as_panel(frame),
        model._processes,
        model.state.inducing,
        model.state.memberships,
        Ranks(),
    )
    model.state.keep(em)
    posterior = model.mean_processes(expected["grid"])
    np.testing.assert_allclose(posterior.mean, expected["posterior_mean"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(
        posterior.covariance_matrix, expected["posterior_covariance"], atol=1e-6, rtol=0
    )
    prediction = model.predict(
        pd.DataFrame({"ID": "new", "Input": new["Input"], "Output": new["Output"]}), new["at"]
    )
    np.testing.assert_allclose(
        prediction.cluster_means, expected["predictive_mean"], atol=1e-6, rtol=0
    )
    np.testing.assert_allclose(
        prediction.cluster_variances, expected["predictive_variance"], atol=1e-6, rtol=0
    )
    updated = model.e_step(frame, weights).memberships()
    np.testing.assert_allclose(updated, expected["updated_memberships"], atol=1e-5, rtol=0)
