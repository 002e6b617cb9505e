import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
N_DRAWS = int(os.environ.get("N_COMBINATIONS", 12))  # Of each property test.

SHARINGS = [
    {"mean_params": mean, "individual_params": individual}
    for mean in ("shared", "cluster")
    for individual in ("shared", "individual", "cluster")
]
INTEGRATED = {"mean_params": "shared", "individual_params": "integrated"}
as_strangers = pytest.mark.filterwarnings("ignore:.*so they are forecast as strangers")


def sharing_name(options):
    return "-".join(options.values())


def split(frame, n_training, n_observed):
    new = frame[frame["ID"] > n_training]
    early = new.groupby("ID").cumcount() < n_observed
    return frame[frame["ID"] <= n_training], new[early], new[~early]


def roles(frame):
    return [frame[frame["Role"] == role] for role in ("train", "observed", "target")]


def truth(frame):
    return frame.groupby("ID")["Cluster"].first()


def labels(model):
    return model.memberships().idxmax(axis=1)


def close(actual, expected, tolerance=1e-6):
    actual, expected = (
        value.detach().cpu().numpy() if torch.is_tensor(value) else np.asarray(value, dtype=float)
        for value in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def value(model, process, parameter):
    table = model.hyperparameters()
    return table[(table["process"] == process) & (table["parameter"] == parameter)][
        "value"
    ].to_numpy()


def long_frame(x, y, **columns):
    """Turn (M, n) arrays into a long frame with IDs from 1."""
    x = np.broadcast_to(x, y.shape)
    ids = np.repeat(np.arange(1, len(y) + 1), y.shape[1])
    extra = {name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()}
    return pd.DataFrame({"ID": ids, "Input": x.ravel(), "Output": y.ravel(), **extra})
