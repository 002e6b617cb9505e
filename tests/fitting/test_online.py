import copy

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch.utils.data import DataLoader

import magmaclust_torch as mc

from ..support import SHARINGS, close, sharing_name, split, truth


@pytest.mark.parametrize(
    ("inducing", "grid_size", "tolerance"),
    [(None, 25, 1e-6), ("auto", 25, 1e-6), (None, None, 1e-6), ("auto", None, 2e-3)],
)
def test_adding_individuals_equals_the_posterior_from_all(inducing, grid_size, tolerance, tmp_path):
    frame = mc.simulate(40, 2, 10, seed=3, grid_size=grid_size)
    old = frame[(frame["ID"] % 2 == 0) & (frame["Input"] < 6)]  # The new inputs were never seen.
    new, known = frame[frame["ID"] % 2 == 1], truth(frame)
    first = mc.MagmaClust(2, inducing=inducing).fit(old, init=known)
    first.requires_grad_(False).save(tmp_path / "old.pt")
    memberships = first.memberships().combine_first(
        known.to_frame(1).assign(zero=1 - known).rename(columns={"zero": 0})
    )[[0, 1]]

    updated = mc.load(tmp_path / "old.pt").partial_fit(new, memberships=known)
    everybody = frame.loc[old.index.union(new.index)]
    whole = mc.MagmaClust(2, inducing=None)
    whole.load_state_dict(first.state_dict())
    whole.requires_grad_(False).prepare(everybody, init=memberships)
    at = np.linspace(0, 10, 30)
    close(updated.mean_processes(at).mean, whole.mean_processes(at).mean, tolerance)
    close(
        updated.mean_processes(at).covariance_matrix,
        whole.mean_processes(at).covariance_matrix,
        tolerance,
    )
    close(updated.memberships(), memberships)
    close(updated.vbic(), whole.vbic(), tolerance)


@pytest.mark.parametrize("options", SHARINGS, ids=sharing_name)
def test_new_individuals_are_classified_and_kept(parts, options, device):
    old, new = parts[0][parts[0]["ID"] > 10], parts[0][parts[0]["ID"] <= 10]
    model = mc.MagmaClust(2, **options).to(device).fit(old)
    expected, before = model.memberships(new), model.mean_processes([5.0]).variance
    model.partial_fit(new)
    close(model.memberships()[:10], expected)
    assert (model.mean_processes([5.0]).variance < before).all()
    assert model.e_step(parts[0]).elbo(parts[0]).isfinite()
    state = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="Individual 1 is in the model already"):
        model.partial_fit(new)
    with pytest.raises(ValueError, match="n_total"):
        model.partial_fit(new, n_total=5)
    assert all(torch.equal(tensor, state[name]) for name, tensor in model.state_dict().items())


@pytest.mark.parametrize("options", [SHARINGS[0], SHARINGS[5], SHARINGS[1]], ids=sharing_name)
def test_mini_batches_from_a_data_loader_reach_the_full_fit(options):
    training, observed, targets = split(mc.simulate(1500, 3, 8, seed=4, grid_size=None), 1200, 5)
    generator = torch.Generator().manual_seed(0)
    loader = DataLoader(
        mc.CohortDataset(training), 60, True, collate_fn=mc.collate, generator=generator
    )
    model, sizes, scores = mc.MagmaClust(3, **options), set(), []

    def nlpd(model):
        return mc.evaluate(model.predict(observed, targets), targets)["nlpd"].mean()

    for batch in loader:
        model.partial_fit(batch, n_total=1200)
        scores = scores or [nlpd(model)]
        sizes.add(len(model.memberships()))
    full = mc.MagmaClust(3, **options).fit(training, tol=1e-3)
    assert sizes == {60}
    assert nlpd(model) < min(nlpd(full) + 0.02, scores[0])
    close(model.state.sums.counts.sum(), 1200)
    assert (
        adjusted_rand_score(*(m.memberships(training).idxmax(axis=1) for m in (model, full))) > 0.9
    )


def test_stochastic_steps_move_the_parameters(parts, fitted):
    model = copy.deepcopy(fitted)
    model.likelihood.noise = 20 * fitted.likelihood.noise.detach()
    for _ in range(20):
        model.partial_fit(parts[0], n_total=30)
    assert model.likelihood.noise.item() == pytest.approx(fitted.likelihood.noise.item(), rel=0.15)


def test_collate_joins_cohorts_and_frames(parts):
    dataset = mc.CohortDataset(parts[0])
    joined = mc.collate([dataset[3], parts[0][parts[0]["ID"] == 9], dataset[0]])
    assert joined.to_frame().equals(
        mc.Cohort.from_frame(parts[0][parts[0]["ID"].isin([1, 4, 9])]).to_frame()
    )
    assert len(list(dataset)) == 30
    with pytest.raises(ValueError, match="Individual 1 is in two items"):
        mc.collate([dataset[0], dataset[0]])


def test_a_first_batch_keeps_its_known_memberships(parts):
    known = parts[0].groupby("ID")["Cluster"].first().rank(method="dense").astype(int) - 1
    model = mc.MagmaClust(2).partial_fit(parts[0], memberships=known)
    assert model.memberships().idxmax(axis=1).tolist() == known.tolist()
    assert model.memberships(parts[0]).idxmax(axis=1).tolist() == known.tolist()
