"""The layer among PyTorch's other tools, and what it refuses."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel
from torch.utils import _pytree
from torch.utils.data import DataLoader

import magmaclust_torch as mc

from .. import children
from ..support import close
from .support import AT, LIKELIHOODS, batch_of, layer_of, step


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_single_precision_and_autocast_stay_near_double(likelihood):
    exact, batch = layer_of(likelihood), batch_of(likelihood=likelihood)
    expected = exact(batch).predict(AT)
    for dtype in (torch.float32, torch.bfloat16):
        layer = copy.deepcopy(exact).to(dtype)
        with torch.autocast("cpu", torch.bfloat16):
            law = layer(
                replace(batch, x=batch.x.float()), offset=torch.zeros(12, 6).bfloat16()
            ).predict(AT)
            assert step(layer, batch).dtype == law.mean.dtype == torch.float32
        assert ((law.mean - expected.mean).abs() / expected.stddev).max() < 0.01
        assert layer.state.precision.dtype == torch.float64


@pytest.mark.parametrize(
    "options",
    [
        {"n_outputs": 2, "n_latent": 2},
        {"likelihood": "ordinal", "limits": (0, 80)},
        {"individual_kernel": "shapes"},
    ],
    ids=str,
)
def test_no_shape_changes_and_every_copy_forecasts_alike(options):
    fresh = mc.MagmaClustLayer(2, 6, dtype=torch.float64, **options)
    layer, batch = copy.deepcopy(fresh), batch_of(20, 6, 0, "poisson", options.get("n_outputs", 1))
    parameters = list(layer.parameters())
    step(layer.initialize(batch), batch)
    assert {n: t.shape for n, t in layer.state_dict().items()} == {
        n: t.shape for n, t in fresh.state_dict().items()
    }
    assert set(parameters) == set(layer.parameters())
    averaged = AveragedModel(fresh)
    averaged.update_parameters(layer)
    fresh.load_state_dict(layer.state_dict())
    for other in (fresh, averaged, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(other(batch).log_prob, layer(batch).log_prob, 1e-10)
    with pytest.raises(RuntimeError, match="size mismatch"):
        mc.MagmaClustLayer(2, 7, **options).load_state_dict(layer.state_dict())


def test_several_inputs_and_a_set_value():
    batch, layer = batch_of(20), mc.MagmaClustLayer(2, 9, n_inputs=2)
    layer.likelihood.noise = 0.37
    state = torch.get_rng_state()
    layer.initialize(batch := replace(batch, x=torch.stack([batch.x, 1e3 * batch.x.flip(1)], -1)))
    close(layer.likelihood.noise, 0.37)
    assert layer(batch).predict(batch.x[0]).mean.isfinite().all()
    assert len(layer.state.inducing.unique(dim=0)) == 9
    assert torch.get_rng_state().equal(state)


def test_batches_collate_pack_and_flatten():
    batch = batch_of(n_outputs=2)
    for dataset in (
        batch,
        [batch[j : j + 1].packed() for j in range(12)],
        [batch[j, : 6 - j % 3] for j in range(12)],
    ):
        first = next(iter(DataLoader(dataset, 5)))
        assert first.mask.equal(batch.mask[:5])
        assert first.y[first.mask].equal(batch[:5].y[first.mask])
    assert len(_pytree.tree_leaves(batch)) == 4
    y = torch.arange(12.0).view(2, 3, 2)
    grid = mc.Batch.from_grid(y[..., 0], y, y % 3 == 0).packed()
    assert [part.tolist() for part in (grid.x, grid.y, grid.output_id)] == [
        [[0, 2], [6, 8]], [[0, 3], [6, 9]], [[0, 1], [0, 1]],
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("likelihood", "value", "cause"),
    [
        ("gaussian", torch.nan, "not finite"),
        ("poisson", -1.0, "rules out"),
        ("gaussian", None, "positive definite"),
    ],
)
def test_a_failed_step_never_reaches_the_state(likelihood, value, cause):
    layer, batch = layer_of(likelihood), batch_of(likelihood=likelihood)
    if value is None:
        layer.individual_kernel.raw_outputscale.data += 800
    else:
        batch.y[3, 1] = value
    before = copy.deepcopy(layer.state.state_dict())
    layer.e_step(posterior := layer(batch), 100)
    assert posterior.log_prob[3].isnan()
    assert value is None or posterior.log_prob[:3].isfinite().all()
    assert all(tensor.equal(before[name]) for name, tensor in layer.state.state_dict().items())
    with pytest.raises(ValueError, match=f"skipped 1 .*{cause}"):
        layer.check()
    layer.check()


def test_eval_mode_and_an_empty_batch_take_no_step():
    layer, batch = layer_of(), batch_of()
    before = layer.state.shift.clone()
    step(layer, replace(batch, mask=batch.mask & False))
    step(layer.eval(), batch)
    assert layer.state.shift.equal(before)
    layer.check()


B = batch_of()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda layer: layer((B.x, B.y, B.mask)), "takes a Batch"),
        (lambda layer: layer(replace(B, mask=B.mask.float())), "torch.bool"),
        (lambda layer: layer(replace(B, y=B.y[:, :3])), r"\(B, T\) = \(12, 6\), but has \(12, 3\)"),
        (lambda layer: layer(replace(B, x=B.x.long())), "floating-point"),
        (lambda layer: layer(replace(B, x=B.x[..., None].expand(-1, -1, 2))), r"\(12, 6, 1\)"),
        (lambda layer: layer(B, torch.zeros(12, 3)), r"\(B, K\) = \(12, 2\)"),
        (lambda layer: layer(B, offset=torch.zeros(12)), r"\(B, T\)"),
        (lambda layer: layer(B).predict(torch.zeros(5, 2)), r"\(Q,\) or \(B, Q\) with B = 12"),
        (lambda layer: layer(B).predict([1.0]), "must be a tensor"),
        (lambda layer: layer(B).update(B[:3]), r"\(12, 6\)"),
        (lambda layer: layer.elbo(B, 10), "Pass the posterior"),
        (lambda layer: layer.e_step(layer(B), 10, 2.0), "step_size"),
        (lambda layer: layer.initialize(replace(B, y=B.y.log() * torch.nan)), r"y\[0, 0\]"),
        (lambda _: mc.MagmaClustLayer(n_outputs=2)(B), "output_id"),
        (lambda _: mc.MagmaClustLayer(likelihood="poisson").initialize(B), "takes counts"),
        (lambda _: mc.MagmaClustLayer(likelihood="ordinal"), "limits"),
        (lambda _: mc.MagmaClustLayer(dtype=torch.float16), "float32"),
        (lambda _: mc.MagmaClustLayer(inducing=torch.zeros(4, 2)), r"\(r, 1\)"),
        (lambda _: mc.MagmaClustLayer(individual_params="individual"), "individual_params"),
        (
            lambda _: mc.MagmaClust(2, individual_scale=True).prepare(mc.simulate(9)).as_layer(),
            "individual_scale",
        ),
    ],
)
def test_an_error_says_what_is_expected(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(mc.MagmaClustLayer(2, 4))


@pytest.mark.slow
def test_it_trains_where_pandas_cannot_be_imported():
    code = (
        "import sys; sys.modules['pandas'] = None\n"
        "import torch, magmaclust_torch as mc\n"
        "x, y = torch.rand(2, 9, 4); batch = mc.Batch(x, y, x > 0)\n"
        "layer = mc.MagmaClustLayer(2).initialize(batch)\n"
        "layer.elbo(layer(batch), 9).backward()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def train(layer, module, rows, group):
    optimizer = torch.optim.SGD(layer.parameters(), 1e-3)
    for seed in range(3):
        posterior = module(batch_of(seed=seed, likelihood="student")[rows])
        optimizer.zero_grad()
        (-layer.elbo(posterior, 100)).backward()
        optimizer.step()
        layer.e_step(posterior, 100, process_group=group)
    return layer(batch_of()).log_prob


def on_a_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    group, layer = torch.distributed.group.WORLD, layer_of("student")
    shared = mc.MagmaClustLayer(2, 6).initialize(batch_of(20, seed=rank), process_group=group)
    results = train(layer, DistributedDataParallel(layer), slice(rank, None, 2), group)
    torch.save((results, shared(batch_of()).log_prob), f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_equal_one_process_on_their_union(tmp_path):
    children.run(*((on_a_rank, rank, str(tmp_path)) for rank in range(2)), statuses=(0, 0))
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    close(first[0], train(layer := layer_of("student"), layer, slice(None), None), 1e-8)
    close(torch.cat(first), torch.cat(second), 1e-8)
