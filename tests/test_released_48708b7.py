"""Clusters' own parameters under a bounded prior keep their meaning, which format 6 changed."""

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
