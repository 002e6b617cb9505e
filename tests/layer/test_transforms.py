"""The layer under PyTorch's compiler, exporter and function transforms, and on the meta device."""

import copy
import subprocess
import sys

import pytest
import torch

import magmaclust_torch as mc
from benchmarks.operations import Operations

from ..support import close
from .support import AT, LIKELIHOODS, Head, batch_of, layer_of, step

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

EVERY_KERNEL = {
    "mean_kernel": "matern52 + periodic * rq + linear",
    "individual_kernel": "shapes + trend + varying(matern12) + warped(matern32) + varying(noise)",
}
BY_CLUSTER = EVERY_KERNEL | {"mean_params": "cluster", "individual_params": "cluster"}
CASES = [pytest.param({"likelihood": name}, id=name) for name in LIKELIHOODS]
CASES += [pytest.param(EVERY_KERNEL, id="kernels"), pytest.param(BY_CLUSTER, id="by cluster")]
MANY_OUTPUTS = {"n_outputs": 5, "individual_kernel": "multiscale", "transform": "quantile"}
WAITING = {"linalg_cholesky", "_linalg_check_errors", "_linalg_solve_ex", "linalg_inv_ex"}
WAITING |= {"_linalg_eigh", "_linalg_svd", "_linalg_slogdet", "cholesky_solve", "cholesky_inverse"}
WAITING |= {"nonzero", "masked_select", "equal", "_local_scalar_dense"}


def tensors(options, *shape):
    batch = batch_of(*shape, likelihood=options.get("likelihood"))
    return batch.x, batch.y, batch.mask


def all_close(ours, theirs, tolerance=1e-8):
    for first, second in zip(ours, theirs, strict=True):
        close(first, second, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("options", CASES)
def test_a_training_step_and_a_forecast_compile_as_one_graph(options):
    def both(layer, batch):
        posterior = layer(batch)
        loss = -layer.elbo(posterior, 100)
        layer.e_step(posterior, 100)
        return loss, posterior.predict(AT).mean

    torch.compiler.reset()
    results, first, batch = [], layer_of(**options), mc.Batch(*tensors(options))
    for function in (both, torch.compile(both, fullgraph=True, backend="aot_eager")):
        layer = copy.deepcopy(first)
        for _ in range(2):
            loss, mean = function(layer, batch)
            (loss + mean.sum()).backward()
        results.append([loss, mean, *(p.grad for p in layer.parameters()), *layer.buffers()])
    all_close(*results, 1e-6)


@pytest.mark.slow
def test_the_compiled_layer_returns_its_posterior():
    layer, batch = layer_of("student"), batch_of()
    posterior = torch.compile(layer, fullgraph=True, backend="aot_eager")(batch)
    close(posterior.log_prob, layer(batch).log_prob)


@pytest.mark.slow
@pytest.mark.parametrize("options", CASES)
def test_an_export_takes_any_batch_in_a_process_without_the_package(options, tmp_path):
    head, axes = (
        Head(layer_of(**options)).eval(),
        {0: torch.export.Dim("B"), 1: torch.export.Dim("T")},
    )
    program = torch.export.export(head, (*tensors(options), AT), dynamic_shapes=[axes] * 3 + [None])
    torch.export.save(program, tmp_path / "head.pt2")
    torch.save(other := (*tensors(options, 5, 9), AT), tmp_path / "in.pt")
    code = (
        "import sys, torch; sys.modules['magmaclust_torch'] = sys.modules['gpytorch'] = None\n"
        "torch.save(torch.export.load('head.pt2').module()(*torch.load('in.pt')), 'out.pt')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    all_close(torch.load(tmp_path / "out.pt"), head(*other))


@pytest.mark.parametrize("options", CASES)
def test_it_maps_over_batches_and_over_parameters(options):
    head, (x, y, mask) = Head(layer_of(**options)), tensors(options)
    stacked = [tensor.view(3, 4, -1) for tensor in (x, y, mask)]
    mapped = torch.vmap(head, (0, 0, 0, None))(*stacked, AT)
    all_close([part[1] for part in mapped], head(*(tensor[1] for tensor in stacked), AT))

    def loss(parameters):
        results = torch.func.functional_call(head, parameters, (x, y, mask, AT))
        return results[0].sum() + results[-1]

    parameters = dict(head.named_parameters())
    both = {name: torch.stack([p + 0.1, p]).detach() for name, p in parameters.items()}
    gradients = torch.vmap(torch.func.grad(loss))(both)
    expected = torch.autograd.grad(loss(parameters), list(parameters.values()))
    all_close([gradient[1] for gradient in gradients.values()], expected, 1e-6)


def test_a_posterior_keeps_the_parameters_of_a_functional_call():
    layer, batch = layer_of("student"), batch_of()
    moved = {name: p.detach() + 0.3 for name, p in layer.named_parameters()}
    posterior = torch.func.functional_call(layer, moved, (batch,))
    kept = posterior.predict(AT).variance
    layer.load_state_dict(moved, strict=False)
    close(kept, layer(batch).predict(AT).variance)


@pytest.mark.parametrize("options", CASES)
def test_gradients_are_right_for_every_input(options):
    layer, (x, y, mask) = layer_of(**options), tensors(options, 3, 4)
    names = [name for name, _ in layer.named_parameters()]

    def everything(x, y, at, log_weights, offset, *parameters):
        arguments = mc.Batch(x, counts if is_count else y, mask), log_weights, offset
        posterior = torch.func.functional_call(
            layer, dict(zip(names, parameters, strict=True)), arguments
        )
        law, generator = (
            posterior.predict(at, offset=offset[:, :3]),
            torch.Generator().manual_seed(0),
        )
        scores = posterior.memberships, posterior.log_prob, layer.elbo(posterior, 10)
        return (
            law.mean,
            law.variance,
            *posterior.latent(at),
            posterior.rsample(at, generator=generator),
            *scores,
        )

    counts, is_count = y, options.get("likelihood") == "poisson"
    inputs = x, y, AT, x[:, :2] / 10, x.cos() / 5, *layer.parameters()
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(
        everything, inputs, fast_mode=len(names) > 6, rtol=2e-3, atol=1e-4
    )


def test_the_bound_has_second_derivatives():
    layer, batch = layer_of(), batch_of(3, 4)

    def bound(x, y):
        return layer.elbo(layer(mc.Batch(x, y, batch.mask)), 10)

    assert torch.autograd.gradgradcheck(bound, (batch.x.requires_grad_(), batch.y.requires_grad_()))


@pytest.mark.parametrize(
    "options",
    [
        *CASES,
        {"likelihood": "ordinal", "limits": (0, 9)},
        {"likelihood": "zero_inflated_negative_binomial"},
        {"transform": "learnt", "limits": (None, 3)},
        {"n_outputs": 2, "likelihood": ["student", "poisson"], "transform": ["log", None]},
        MANY_OUTPUTS,
    ],
    ids=str,
)
def test_a_whole_step_runs_on_the_meta_device_and_never_waits(options):
    with torch.device("meta"):
        layer = mc.MagmaClustLayer(2, 6, **options)
    batch, at = batch_of(n_outputs=options.get("n_outputs", 1)).to("meta"), AT.to("meta")
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    with Operations() as operations:
        step(layer, batch)
        optimizer.step()
        law = (posterior := layer(batch).update(batch)).predict(at, 0)
        results = (
            law.mean,
            law.log_prob(law.variance),
            posterior.rsample(at, (2,), output_id=0)[0, :, 0],
        )
    assert all(result.is_meta and result.shape == (12, 3) for result in results)
    assert all(p.grad.is_meta for p in layer.parameters() if p.numel())
    assert not WAITING & set(operations.seen)


class Records(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = layer_of(**MANY_OUTPUTS)

    def forward(self, x, y, mask, output_id):
        posterior = self.layer(mc.Batch(x, y, mask, output_id))
        return posterior.predict(x, output_id).mean, self.layer.elbo(posterior, 100)


@pytest.mark.slow
def test_many_outputs_compile_and_export():
    network = Records()
    first, other = (
        (b.x, b.y, b.mask, b.output_id)
        for b in (batch_of(n_outputs=5), batch_of(5, 9, 2, n_outputs=5))
    )
    all_close(torch.compile(network, fullgraph=True, backend="aot_eager")(*first), network(*first))
    sizes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    program = torch.export.export(network, first, dynamic_shapes=[sizes] * 4)
    all_close(program.module()(*other), network(*other))
