"""Several outputs per individual."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc

from . import dense
from .support import SHARINGS, as_strangers, close, labels, sharing_name, value

NAMES = ["weight", "height"]


def simulate(size, correlation=0.9, gap=0.0, seed=0, n_points=8):
    """Correlated outputs; the clusters, odd and even IDs, differ by `gap` in the second alone."""
    rng, x = np.random.default_rng(seed), np.arange(float(n_points))
    covariance = np.kron([[1, correlation], [correlation, 1]], np.exp(-((x[:, None] - x) ** 2) / 8))
    y = rng.multivariate_normal(
        np.r_[np.sin(x), x / 4], covariance + 0.02 * np.eye(2 * n_points), size
    )
    y[1::2, n_points:] += gap * np.cos(2 * x)
    columns = {"weight": y[:, :n_points].ravel(), "height": y[:, n_points:].ravel()}
    return pd.DataFrame(
        {"ID": np.arange(size).repeat(n_points), "Input": np.tile(x, size), **columns}
    )


def with_gaps(frame):
    step = np.arange(len(frame))
    return frame.assign(
        weight=frame["weight"].mask(step % 5 == 0),
        height=frame["height"].mask((step % 3 == 1) & (step % 5 > 0)),
    )


def cohort_of(frame):
    return mc.Cohort.from_frame(frame, output=NAMES)


@pytest.mark.parametrize("n_latent", [1, 2])
def test_the_dense_formulas_hold(n_latent):
    frame = with_gaps(simulate(9, n_points=4))
    training, new = cohort_of(frame[frame["ID"] < 8]), cohort_of(frame[frame["ID"] == 8])
    model = mc.MagmaClust(2, n_latent=n_latent).prepare(
        training, init=np.random.default_rng(0).dirichlet([1, 1], 8)
    )
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.arange(parameter.numel()).cos().view_as(parameter) / 4
    model.e_step(training)

    def coregional(kernel):
        scales = np.outer(kernel.scales, kernel.scales)
        terms = [
            (
                scales * index.covar_matrix.to_dense().detach().numpy(),
                dense.rbf(part.outputscale.item(), part.base_kernel.lengthscale.item()),
            )
            for index, part in zip(kernel.mixings, kernel.components, strict=True)
        ]
        return lambda a, b: sum(between[a[1], b[1]] * along(a, b) for between, along in terms)

    def series(cohort):
        long = cohort.to_frame()
        return dense.series_of(
            long.assign(Index=long["Output_ID"].map(NAMES.index)), ("Input", "Index")
        )

    own = coregional(model.individual_kernel), lambda t: model.likelihood[t[1]].noise.item()
    priors, kernels = (
        [lambda t: model.prior_mean[t[1]].constant.item()] * 2,
        [coregional(model.mean_kernel)] * 2,
    )
    at = [(1.5, 0), (1.5, 1)]
    twin = dense.Dense(series(training), priors, kernels, lambda i, k: own, model.memberships(), at)
    close(model.elbo(training), twin.elbo())
    _, weights, means, covariances = twin.predict(*series(new)[8], at, lambda k: own)
    prediction = model.predict(new, [1.5])
    close(prediction.probabilities[0], weights)
    close(prediction.cluster_means, means)
    close(prediction.distribution().component_distribution.covariance_matrix, covariances)
    assert prediction.to_frame()["Output_ID"].tolist() == NAMES


def test_all_forms_give_one_model():
    wide = with_gaps(simulate(12))
    long = wide.melt(["ID", "Input"], var_name="what", value_name="level").dropna()
    x, ids = wide["Input"].to_numpy(), wide["ID"].to_numpy()
    cohorts = [
        mc.Cohort.from_frame(wide, output=sorted(NAMES)),
        mc.Cohort.from_frame(long, output="level", output_id="what"),
        mc.Cohort.from_tensors(x, wide[sorted(NAMES)].to_numpy(), ids),
        mc.Cohort.from_tensors(long["Input"], long["level"], long["ID"], output_id=long["what"]),
    ]
    assert all(other.x.equal(cohorts[0].x) and other.y.equal(cohorts[0].y) for other in cohorts)
    model = mc.MagmaClust(1).fit(cohorts[1])
    close(model.log_prob(cohort_of(wide)), model.log_prob(long))
    weights = long[long["what"] == "weight"]
    assert set(model.predict(weights, weights).to_frame()["what"]) == {"weight"}
    with pytest.raises(ValueError, match="no output 'age'"):
        model.log_prob(weights.assign(what="age"))


def test_one_output_in_a_list_is_the_plain_model(fitted, parts):
    model = mc.MagmaClust(2).fit(mc.Cohort.from_frame(parts[0], output=["Output"]))
    assert model.predict(*parts[1:]).to_frame().equals(fitted.predict(*parts[1:]).to_frame())


def test_the_units_of_one_output_change_only_its_results():
    frame = with_gaps(simulate(30, gap=1.0))
    first, second = (
        mc.MagmaClust(2)
        .fit(cohort_of(data))
        .predict(data[:5], [6.5])
        .to_frame()
        .set_index("Output_ID")[["Mean", "Lower"]]
        for data in (frame, frame.assign(height=1e9 * frame["height"] + 3e9))
    )
    close(second.loc["weight"], first.loc["weight"], 1e-4)
    close(second.loc["height"] / 1e9 - 3, first.loc["height"], 1e-4)


@pytest.mark.parametrize("correlation", [0.9, -0.9])
@as_strangers
def test_one_output_forecasts_the_other(correlation):
    training, new = simulate(100, correlation), simulate(200, correlation, seed=1)
    model = mc.MagmaClust(1).fit(cohort_of(training))
    close(value(model, "individual", "correlation[weight, height]"), correlation, 0.05)
    targets = new.drop(columns="weight")
    joint = mc.evaluate(model.predict(new.drop(columns="height"), new), targets)
    alone = mc.MagmaClust(1).fit(mc.Cohort.from_frame(training, output="height"))
    assert joint.index.names == ["ID", "Output_ID"]
    assert joint["mse"].mean() < 0.6 * mc.evaluate(alone.predict(None, new), targets)["mse"].mean()


@pytest.mark.parametrize(
    "options",
    [*SHARINGS[:3], {"mean_params": "cluster"}, {"inducing": 14}],
    ids=lambda o: sharing_name({k: str(v) for k, v in o.items()}),
)
def test_clusters_in_the_second_output_are_found_and_all_else_works(options, tmp_path):
    frame = with_gaps(simulate(50, gap=1.0))
    model = mc.MagmaClust(2, **options).fit(cohort_of(frame[frame["ID"] < 40]), tol=1e-3)
    model.partial_fit(frame[frame["ID"] >= 40]).save(tmp_path / "model.pt")
    assert adjusted_rand_score(np.arange(50) % 2, labels(model)) > 0.9
    assert (
        mc.load(tmp_path / "model.pt")
        .predict(frame, [2.5])
        .to_frame()
        .equals(model.predict(frame, [2.5]).to_frame())
    )
    assert "correlation[weight, height]" in model.partial_fit(frame, n_total=50).summary()
