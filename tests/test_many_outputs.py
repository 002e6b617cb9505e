"""Dozens of outputs: the multiscale kernel, normal scores, and the fit by mini-batches."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm, rankdata
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from magmaclust_torch.fitting.linear_response import LinearResponse
from magmaclust_torch.inference.em import EM
from magmaclust_torch.likelihoods.normal_scores import JoinedQuantiles, Quantile
from magmaclust_torch.model.base import processes_of
from magmaclust_torch.processes.posterior import Basis, for_each_output
from magmaclust_torch.runtime.ranks import Ranks

from . import children
from .support import close, labels

MODEL = {"individual_kernel": "multiscale", "transform": "quantile"}


def records(size=60, n_outputs=6, length=30, seed=0):
    """Two groups; correlated levels; a shift of 0.5 in the first output for the treated."""
    rng = np.random.default_rng(seed)
    owner, x = np.arange(size).repeat(length), rng.uniform(0, 48, size * length).round(1)
    output, treated = rng.integers(n_outputs, size=len(x)), rng.integers(2, size=size)[owner]
    own = 0.6 * rng.normal(size=(size, 1)) + 0.2 * rng.normal(size=(size, n_outputs))
    y = own[owner, output] + np.sin(x / 10 + output + 2 * (owner % 2)) + rng.normal(0, 0.2, len(x))
    y = 10.0 ** (output % 3) * (y + 0.5 * treated * (output == 0))
    columns = {"ID": owner, "Input": x, "Measure": output, "Output": y, "treated": treated}
    return pd.DataFrame(columns)


def cohort_of(frame, **options):
    return mc.Cohort.from_frame(frame, output_id="Measure", **options)


def started(y, limits=(-np.inf, np.inf)):
    (warp := Quantile(limits)).start(torch.as_tensor(y), Ranks())
    return warp


@pytest.fixture(scope="module")
def model():
    options = {"individual_kernel": "multiscale", "effects": "treated", "membership": "treated"}
    return mc.MagmaClust(2, **options).fit(cohort_of(records()))


@pytest.mark.parametrize("law", ["lognormal", "poisson", "standard_cauchy"])
def test_normal_scores_follow_the_ranks_and_invert(law):
    y = getattr(np.random.default_rng(0), law)(size=5000).astype(float)
    warp, scores = started(y), norm.ppf((rankdata(y) - 0.5) / len(y))
    assert np.abs(warp(torch.from_numpy(y)).numpy() - scores).mean() < 0.02
    grid = torch.tensor([*np.unique(y)[::7] + 1e-3, -1e6, 1e6], requires_grad=True)
    close(warp.inverse(g := warp(grid)), grid, 1e-7)
    close(warp.log_derivative(grid), torch.autograd.grad(g.sum(), grid)[0].log(), 1e-7)
    assert g.abs().max() < 25
    close(started(3e4 * y - 7)(3e4 * grid - 7), g, 1e-6)
    assert sum(values.numel() for values in warp.state_dict().values()) < 110


def test_normal_scores_of_a_constant_of_nothing_and_of_a_floor():
    for y in (np.full(9, 4.0), np.zeros(0)):
        assert (started(y)(torch.tensor([3.0, 4, 5])).diff() > 0).all()
    y = np.random.default_rng(0).normal(size=2000).clip(0)
    close(started(y, (0, np.inf))(torch.zeros(1).double()), [norm.ppf((y == 0).mean())])


def test_joined_scores_are_each_outputs_own():
    rng = np.random.default_rng(0)
    warps = [started(rng.gamma(shape, size=size)) for shape, size in ((1, 9), (5, 900))]
    y, output = torch.linspace(-3, 30, 50).double(), torch.arange(50) % 2
    for name in ("__call__", "inverse", "log_derivative"):
        first, second = (getattr(warp, name)(y) for warp in warps)
        close(getattr(JoinedQuantiles(warps, output), name)(y), first.where(output == 0, second))


def test_a_forecast_under_normal_scores_is_a_density():
    data = mc.simulate(30, 2, 8).eval("Output = exp(Output / 10)")
    prediction = mc.MagmaClust(2, **MODEL).fit(data).predict(data.head(3), [8.0])
    y = torch.linspace(*(prediction.quantile(p).item() for p in (1e-4, 1 - 1e-4)), 20_001)
    density = prediction.log_prob(y[:, None]).exp()[:, 0]
    close(torch.trapezoid(density, y), 1, 2e-3)
    close(torch.trapezoid(density * y, y), prediction.mean[0], 1e-2)


def test_multiscale_is_four_matern_terms_with_a_matrix_each(model):
    kernel, x = model.individual_kernel, torch.tensor([[1.0, 0], [2.5, 3], [2.5, 1], [40, 3]])
    t, a = x[:, 0].double(), x[:, 1].long()
    expected = sum(
        mixing.covar_matrix.to_dense()[a][:, a]
        * (term.outputscale * (-(t[:, None] - t).abs() / term.base_kernel.lengthscale).exp())
        for mixing, term in zip(kernel.mixings, kernel.components[0].terms, strict=True)
    )
    close(kernel(x.double()).to_dense(), expected * kernel.scales[a] * kernel.scales[a, None])
    low = mc.MagmaClustLayer(n_outputs=6, individual_kernel="multiscale(rank=2) + trend")
    assert [m.covar_factor.shape for m in low.individual_kernel.mixings] == [(6, 2)] * 5


def test_mini_batches_find_clusters_correlations_and_effects(model):
    assert model.converged
    assert adjusted_rand_score(labels(model), np.arange(60) % 2) == 1
    table = model.hyperparameters().set_index(["process", "parameter"])["value"]
    assert 0.6 < table["individual", "correlation[0, 1]"] < 0.95
    effects = model.coefficients().query("part == 'effects'")
    assert (np.abs(effects["estimate"] - 0.5 * np.eye(6)[0]) < 3 * effects["se"]).all()
    assert "hyperparameters" not in set(model.coefficients()["part"])
    new = records(80, seed=1)
    seen, later = new[new["Input"] < 24], new[new["Input"] >= 24]
    assert 0.92 < mc.evaluate(model.predict(seen, later), later)["coverage"].mean() < 0.985


def test_errors_from_one_pass_are_those_of_a_pass_for_each_coefficient(model):
    from magmaclust_torch.data.cohort import as_panel
    from magmaclust_torch.fitting.held_response import HeldResponse

    processes, state = processes_of(model).copy(), model.state
    em = EM(as_panel(cohort_of(records())), processes, state.inducing, state.memberships, Ranks())
    slow = LinearResponse(em, None, set(processes.covariates.parameters()).__contains__)
    slow.anchor()
    expected, fast = slow.measure().root, HeldResponse(em, None, None)
    fast.anchor()
    close(fast.measure().root.norm(dim=1) / expected.norm(dim=1), 1, 0.01)


def test_the_summary_fits_a_screen_and_the_model_reloads(model, tmp_path):
    assert len(model.summary().splitlines()) < 28
    assert "kernels held" in model.summary()
    model.save(tmp_path / "model.pt")
    seen = records(3, seed=2)
    close(
        mc.load(tmp_path / "model.pt").predict(seen, [30.0]).mean, model.predict(seen, [30.0]).mean
    )


@pytest.mark.slow
def test_the_report_shows_many_outputs_at_once(model, tmp_path):
    text = mc.write_report(model, cohort_of(records()), tmp_path / "report.html").read_text()
    for words in ("6 outputs against", "from the cohort in each", "each time scale", "s skill and"):
        assert words in text
    assert text.count("<img") < 12


def test_sparse_products_with_shared_locations_are_the_dense_ones(model):
    from magmaclust_torch.data.cohort import as_panel

    processes, cohort = processes_of(model), as_panel(cohort_of(records()))
    points = for_each_output(torch.linspace(0, 48, 24).double()[:, None], 6)
    assert Basis(processes.mean, points).locations is not None
    dense = EM(cohort, processes, points.flip(0), model.state.memberships, Ranks())
    with torch.no_grad():
        sparse = EM(cohort, processes, points, model.state.memberships, Ranks())
        close(sparse.score(), dense.score(), 1e-7)
        ours, theirs = ((p := em.posterior(), p.at(cohort.x[None, :40])) for em in (sparse, dense))
        close(ours[1].mean, theirs[1].mean, 1e-4)
        close(*(p.covariance(at, at) for p, at in (ours, theirs)), 1e-5)


@pytest.mark.slow
def test_a_large_cohort_is_classified_whole_and_resumes_from_a_checkpoint(tmp_path):
    cohort, path = cohort_of(records(800, length=12)), tmp_path / "progress.pt"
    stopped = mc.MagmaClust(2, **MODEL).fit(cohort, checkpoint=path, callback=lambda _: True)
    assert not stopped.converged
    model = mc.MagmaClust(2, **MODEL).fit(cohort, checkpoint=path)
    assert model.converged
    assert model.history["elbo"].iloc[0] == stopped.history["elbo"].iloc[0]
    assert adjusted_rand_score(labels(model), np.arange(800) % 2) > 0.97


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "student", "individual_params": "cluster"},
        {"individual_scale": True, "transform": "quantile", "cluster_effects": "treated"},
        {"mean_params": "cluster", "weights": "weight", "n_latent": 2},
    ],
    ids=str,
)
def test_mini_batches_combine_with_other_options(options):
    frame = records(24, length=18).eval("weight = 1 + ID % 3")
    model = mc.MagmaClust(2, individual_kernel="multiscale", **options)
    model.fit(cohort_of(frame), max_iter=2)
    assert model.history["elbo"].diff().iloc[-1] > 0
    assert adjusted_rand_score(labels(model), np.arange(24) % 2) > 0.8
    assert model.coefficients(cohort_of(frame))["se"].gt(0).all()


@pytest.mark.filterwarnings("ignore:Sparse invariant")  # GPyTorch's own evaluation.
def test_a_users_index_kernel_relates_the_outputs():
    def kernel(count):
        index = gpytorch.kernels.IndexKernel(count, rank=1, active_dims=[1])
        return gpytorch.kernels.MaternKernel(active_dims=[0]) * index

    torch.manual_seed(0)
    cohort, own = cohort_of(records(40, 3, 15)), kernel(3)
    model = mc.MagmaClust(2, individual_kernel=own).fit(cohort)
    table = model.hyperparameters().set_index(["process", "parameter"])["value"]
    assert table["individual", "correlation[0, 2]"] > 0.6
    scales = model.individual_kernel.scales[(x := cohort.x[:9])[:, 1].long()]
    close(model.individual_kernel(x).to_dense(), own(x).to_dense() * scales * scales[:, None])
    layer = mc.MagmaClustLayer(2, 6, n_outputs=3, individual_kernel=kernel(3))
    batch = cohort.to_batch()
    assert layer.initialize(batch)(batch).log_prob.isfinite().all()
    with pytest.raises(ValueError, match="num_tasks=2, but there are 3 outputs"):
        mc.MagmaClust(2, individual_kernel=kernel(2)).fit(cohort)


def test_declared_outputs_keep_their_places_in_a_sample_that_lacks_one():
    whole = records(30, 3, 12)
    cohort = cohort_of(whole[whole["Measure"] != 1], outputs=[2, 1, 0])
    batch = cohort.to_batch()
    assert set(batch.output_id[batch.mask].tolist()) == {0, 2}
    layer = mc.MagmaClustLayer(2, 6, n_outputs=3, **MODEL).initialize(batch)
    assert layer(cohort_of(whole, outputs=[2, 1, 0]).to_batch()).log_prob.isfinite().all()
    with pytest.warns(UserWarning, match="no values of 1"):
        model = mc.MagmaClust(2, transform="quantile", effects="treated").fit(cohort)
    assert model.refit(whole).predict(whole.head(5), [9.0]).variance.isfinite().all()
    with pytest.raises(ValueError, match="holds 2, which `outputs` does not list"):
        cohort_of(whole, outputs=[0, 1])


def test_too_many_outputs_are_refused_at_once():
    with pytest.raises(ValueError, match="201 outputs, and the limit is 200"):
        mc.MagmaClustLayer(n_outputs=201)
    with pytest.raises(ValueError, match="limit is 200"):
        mc.MagmaClust().fit(cohort_of(records(n_outputs=300)))


@pytest.mark.slow
def test_both_searches_take_many_outputs():
    cohort = cohort_of(records(32, 5, 20))
    chosen = mc.select_n_clusters(cohort, [1, 2, 3], n_jobs=1)
    assert chosen.best.n_clusters == 2
    assert set(chosen.table["individual_kernel"]) == {"multiscale"}
    table = mc.select_model(cohort, n_jobs=1, individual_scale=False, max_iter=3, tol=1.0).table
    assert (table["status"] == "complete").all()
    assert table.loc[0, "n_clusters"] == 3


def on_a_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    share = cohort_of(records().query(f"ID // 40 == {rank}"))
    model = mc.MagmaClust(2, **MODEL).fit(share, process_group=torch.distributed.group.WORLD)
    model.save(f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_learn_one_model_by_mini_batches(tmp_path):
    children.run(*((on_a_rank, rank, str(tmp_path)) for rank in range(2)), statuses=(0, 0))
    models, new = (
        [mc.load(tmp_path / f"{rank}.pt") for rank in range(2)],
        cohort_of(records(seed=1)),
    )
    close(*(model.log_prob(new) for model in models), 1e-8)
    found = pd.concat(map(labels, models))
    assert adjusted_rand_score(found.index % 2, found) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("sharing", ["shared", "cluster"])
def test_long_records_at_repeated_times_have_the_plain_covariance(sharing, dtype):
    model = mc.MagmaClust(2, individual_kernel="multiscale + trend", individual_params=sharing)
    model.prepare(cohort_of(records())).to(dtype)
    rows = records(3, length=150).round({"Input": 0})[["Input", "Measure"]]
    x = torch.tensor(rows.to_numpy()).view(3, 150, 2)
    with torch.no_grad():
        for parameter in model.individual_kernel.parameters():
            parameter += torch.linspace(0, 0.3, parameter.numel()).view_as(parameter)
        for functions in (process.functions() for process in processes_of(model)):
            torch.testing.assert_close(functions.gram_matrix(x), functions.covariance(x, x))
