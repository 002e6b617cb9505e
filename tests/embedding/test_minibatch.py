import copy

import pytest
import torch
from torch.utils.data import DataLoader

import magmaclust_torch as mc
from benchmarks import families

from ..support import close
from .cases import Network, frame_of, loss, unchanged, values, waves


@pytest.mark.parametrize("grid", [True, False])
def test_batches_of_16_keep_a_rare_cluster_and_reach_the_fit(grid):
    data, new = (frame_of(*waves(seed, grid=grid)) for seed in (0, 1))
    torch.manual_seed(0)
    model = mc.MagmaClust(3).prepare(data)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(5):
        for batch in DataLoader(mc.CohortDataset(data), 16, shuffle=True, collate_fn=mc.collate):
            optimizer.zero_grad()
            (-model.e_step(batch, n_total=300).elbo(batch, n_total=300)).backward()
            optimizer.step()
    fitted = mc.MagmaClust(3).fit(data, n_init=1)
    assert loss(model, new) - loss(fitted, new) < 0.02
    close(model.proportions.sort()[0], fitted.proportions.sort()[0], 0.03)
    assert len(model.memberships()) == 300


@pytest.mark.parametrize(
    ("name", "sharing"), [("gaussian", "shared"), ("log", "individual"), ("poisson", "cluster")]
)
def test_estimates_from_batches_average_to_the_bound_and_its_gradient(name, sharing):
    data = families.simulate(name, 24, 5).round({"Input": 0})
    options = families.FAMILIES[name][0] | {"individual_params": sharing}
    model = mc.MagmaClust(2, individual_kernel="varying(rbf)", **options).prepare(data)
    for _ in range(25 if name == "gaussian" else 8):
        model.e_step(data)

    def with_gradient(bound):
        slopes = torch.autograd.grad(bound, list(model.parameters()))
        return torch.cat([bound[None], *(slope.flatten() for slope in slopes)])

    batches = [batch for _, batch in data.groupby(data["ID"] % 3)]
    estimate = sum(model.elbo(batch, n_total=24) for batch in batches) / 3
    close(with_gradient(estimate), with_gradient(model.elbo(data)), 0.02)


def test_gradients_reach_an_encoder_and_a_gate():
    x, y, _ = waves(size=40, shares=(0.5, 0.5))
    network = Network(inducing=torch.linspace(0, 10, 12))
    network.head.prepare(*network.read(x, y))
    network.eval()
    for parameter in (network.encoder.weight, network.gate.weight, *network.head.parameters()):
        slope = torch.autograd.grad(network(x[:9], y[:9], n_total=40), parameter)[0].flatten()[0]
        ends = []
        for step in (1e-5, -2e-5, 1e-5):
            parameter.data.view(-1)[0] += step
            ends.append(network(x[:9], y[:9], n_total=40).item())
        close(slope, (ends[0] - ends[1]) / 2e-5, 1e-3)


def test_validation_changes_nothing_and_a_plain_step_warns(fitted, parts):
    model = copy.deepcopy(fitted).eval()
    before, batch = values(model), parts[1]
    with torch.inference_mode():
        model.e_step(batch, n_total=30)
        alone, scaled = model.elbo(batch), model.elbo(batch, n_total=30)
    assert unchanged(model, before)
    assert scaled < alone < model.log_prob(batch).sum()
    with pytest.warns(UserWarning, match="In eval mode, `e_step` has replaced"):
        close(model.e_step(batch).elbo(batch), alone)
    with pytest.raises(ValueError, match="`n_total` is 2"):
        model.elbo(batch, n_total=2)


@pytest.mark.parametrize("n_total", [None, 90])
@pytest.mark.parametrize("inducing", ["auto", 12])
def test_the_bound_of_a_batch_after_partial_fit_is_that_after_an_e_step(inducing, n_total):
    data = frame_of(*waves(size=90, shares=(0.5, 0.5), grid=False))
    first, later = data[(data["ID"] <= 45) & (data["Input"] < 4)], data[data["ID"] > 45]
    model = mc.MagmaClust(2, inducing=inducing).partial_fit(first, n_total)
    model.partial_fit(later, n_total)
    renamed = later.assign(ID=136 - later["ID"])  # Other people under the same IDs.
    for batch in (later, renamed):
        close(model.elbo(batch), copy.deepcopy(model).e_step(batch).elbo(batch))
