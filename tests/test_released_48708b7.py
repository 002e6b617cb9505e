"""What format 6 changed: clusters' parameters under a bounded prior, and a hazard's place."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc

from .support import ROOT, close

FIXTURES = ROOT / "tests" / "fixtures"


def kernel():
    prior = gpytorch.priors.UniformPrior(0.1, 30.0)
    return gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(lengthscale_prior=prior))


@pytest.mark.parametrize(
    "name", ["48708b7/bounded.saved.pt", "48708b7/bounded.pickle.pt", "format_6/bounded.saved.pt"]
)
def test_it_forecasts_as_it_did_even_when_saved_again(name, tmp_path):
    path, data = FIXTURES / name, pd.read_csv(FIXTURES / "48708b7" / "cohort.csv")
    if "pickle" in name:
        model = torch.load(path, weights_only=False)
    else:
        model = mc.load(path, individual_kernel=kernel())
    model.save(again := tmp_path / "model.pt")
    for each in (model, mc.load(again, individual_kernel=kernel())):
        close(each.predict(data, [5.0]).mean, np.loadtxt(path.with_name("bounded.txt")), 1e-4)


@pytest.mark.parametrize("way", ["saved", "state", "pickle"])
def test_a_hazard_that_was_among_the_covariates_opens_whole(way, tmp_path):
    path, event = (
        FIXTURES / "48708b7" / f"event.{way}.pt",
        mc.Event("Time", "Status", effects="age"),
    )
    model = mc.MagmaClust(2, individual_kernel="linear", event=event)
    if way == "state":
        model.load_state_dict(torch.load(path))
    else:
        model = mc.load(path) if way == "saved" else torch.load(path, weights_only=False)["head"]
    model.save(tmp_path / "again.pt")
    data = pd.read_csv(path.with_name("events.csv"))
    seen = data.query("ID < 6 and Input < 2").drop(columns=["Time", "Status"])
    for each in (model, mc.load(tmp_path / "again.pt")):
        risks = each.risk(seen, [4.0], since=2.0)["Risk"]
        close(risks, np.loadtxt(path.with_name("event.txt"))[-len(risks) :], 1e-3)
        assert torch.autograd.grad(each.elbo(data), each.hazard.baseline)[0].isfinite().all()
