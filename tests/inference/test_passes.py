"""Every way through a cohort gives the same sums, memberships and gradients."""

import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.core.terms import Factored, Gridded, Projected
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.inference.em import EM
from magmaclust_torch.runtime import memory
from magmaclust_torch.runtime.lbfgs import BatchedLBFGS
from magmaclust_torch.runtime.ranks import Ranks

from ..support import SHARINGS, close, sharing_name


@pytest.mark.parametrize("options", SHARINGS, ids=sharing_name)
def test_all_layouts_agree(options, monkeypatch, device):
    common = mc.simulate(260, 2, 14, common_grid=True)
    cohort = mc.Cohort.from_frame(
        pd.concat([common[:3360], common[3360:].sample(frac=0.5, random_state=0)])
    )
    model = mc.MagmaClust(2, inducing=9, **options).to(device).prepare(cohort)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.arange(parameter.numel()).sin().view_as(parameter).to(parameter) / 5
    monkeypatch.setattr(memory, "chunk_capacity", lambda device: 2500)

    results = []
    for kind, tables in ((Projected, False), (Projected, True), (Factored, False), (Gridded, True)):
        for resident in (True, False):
            em = EM(
                as_panel(cohort),
                model._processes,
                model.state.inducing,
                model.state.memberships,
                Ranks(),
            )
            layout = em.layout
            layout.kind, layout.resident, layout.kernel_tables, layout.feature_table = (
                kind,
                resident,
                tables,
                tables,
            )
            assert len(layout.chunks) > 2
            em.update_memberships()
            gradients = torch.autograd.grad(em.objective(), list(model.parameters()))
            results.append(
                torch.cat(
                    [t.flatten() for t in (em.objective(), em.memberships, *em.sums, *gradients)]
                )
            )
    for result in results[1:]:
        close(result, results[0], 1e-6)


def test_a_streamed_fit_ends_where_a_resident_one_does(monkeypatch, fitted, parts):
    monkeypatch.setattr(memory, "resident_bytes", lambda device: 0)
    streamed = mc.MagmaClust(2).fit(parts[0])
    assert streamed.history["elbo"].iloc[-1] == pytest.approx(
        fitted.history["elbo"].iloc[-1], abs=0.2
    )


def test_each_problem_of_a_batch_converges_whatever_the_others_do():
    position = torch.tensor(
        [[-1.2, 1.0], [3.0, 3.0], [0.5, 0.0], [0.0, 0.0]], dtype=torch.float64, requires_grad=True
    )
    steepness = torch.tensor([100.0, 1e-2, 10.0, torch.nan])

    def closure():
        a, b = position.T
        loss = steepness * (b - a**2) ** 2 + (1 - a) ** 2
        loss = torch.where(a > 3.5, torch.nan, loss)
        loss.sum().backward()
        return loss

    BatchedLBFGS(position, torch.ones(2, dtype=torch.float64)).step(
        closure, max_steps=100, tolerance=1e-16
    )
    close(position, [[1, 1], [1, 1], [1, 1], [0, 0]], 1e-4)


def test_a_step_copies_only_the_tables_of_the_sites_that_it_changes(parts):
    model = mc.MagmaClust(2, likelihood="student").fit(parts[0], n_init=1, tol=0.1)
    state = model.state
    em = EM(as_panel(parts[0]), model._processes, state.inducing, state.memberships, Ranks())
    em.update_latent_marginals()
    for step, changed in (
        (lambda: em.update_factors(em.sums), {"shift", "ratio"}),
        (em.update_latent_marginals, {"mean", "variance", "level", "inherited"}),
    ):
        before = vars(em.factors[0])
        step()
        assert {n for n, table in vars(em.factors[0]).items() if table is not before[n]} == changed


def test_the_empty_places_of_a_chunk_count_for_nobody():
    """Individuals who share inputs are stacked, and smaller stacks are padded."""
    data = mc.simulate(25, 2, 6, common_grid=True)
    data["Input"] += np.select(
        [data["ID"] <= 7, data["ID"] <= 13, data["ID"] <= 18], [0.1, 0.2, 0.3]
    )
    model = mc.MagmaClust(2).prepare(data).e_step(data)
    close(model.state.counts, model.memberships().sum())
