import copy
import os

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

import magmaclust_torch as mc

from .support import INTEGRATED, ROOT, SHARINGS, close, sharing_name


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("options", [*SHARINGS, INTEGRATED], ids=sharing_name)
def test_a_loaded_model_is_identical(parts, path, options, dtype):
    training, observed, targets = (
        pd.DataFrame(
            {
                "who": part["ID"].map("{:03}".format),
                "when": pd.Timestamp("2024-01-01", tz="Asia/Tokyo")
                + pd.to_timedelta(part["Input"], unit="D"),
                "kg": part["Output"],
            }
        )
        for part in parts
    )
    model = mc.MagmaClust(2, "SE + LIN", "varying(matern32)", prior_mean=20, **options).to(dtype)
    model.fit(mc.Cohort.from_frame(training, "who", "when", "kg"), n_init=1, tol=0.1).save(path)
    loaded = mc.load(path)
    assert (
        loaded.predict(observed, targets)
        .to_frame()
        .equals(model.predict(observed, targets).to_frame())
    )
    assert loaded.memberships().equals(model.memberships())
    assert loaded.history.equals(model.history)
    assert (loaded.summary(), loaded.vbic()) == (model.summary(), model.vbic())


def test_the_file_is_plain_and_holds_no_observations(fitted, parts, path):
    fitted.save(path)
    assert torch.load(path, weights_only=True)["version"] == 6
    raw = path.read_bytes()
    assert not any(y.tobytes() in raw for y in parts[0]["Output"].to_numpy())


def test_modules_must_be_passed_as_they_were(parts, path):
    def modules(nu=1.5):
        return {
            "individual_kernel": kernels.ScaleKernel(kernels.MaternKernel(nu)),
            "prior_mean": gpytorch.means.LinearMean(1),
        }

    model = mc.MagmaClust(2, likelihood=gpytorch.likelihoods.GaussianLikelihood(), **modules())
    model.fit(parts[0], tol=1e-2).save(path)
    close(
        mc.load(path, **modules()).predict(*parts[1:]).variance,
        model.predict(*parts[1:]).variance,
        0,
    )
    with pytest.raises(
        ValueError, match=r"MaternKernel\(nu=1.5\).*load\(path, individual_kernel=...\)"
    ):
        mc.load(path)
    with pytest.raises(ValueError, match="nu=2.5.*saved with.*nu=1.5"):
        mc.load(path, **modules(2.5))
    with pytest.raises(ValueError, match="rebuilt from the file"):
        mc.load(path, mean_kernel=kernels.RBFKernel(), **modules())
    with pytest.raises(ValueError, match="do not fit"):
        mc.load(path, **modules() | {"prior_mean": gpytorch.means.LinearMean(2)})


class Payload:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


def test_bad_files_get_clear_errors(fitted, path, tmp_path):
    fitted.save(path)
    raw, content = path.read_bytes(), torch.load(path)
    place = raw.index(content["state"]["state.precision"].numpy().tobytes())
    flipped = raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :]
    for data, message in (
        (raw[: len(raw) // 2], "truncated"),
        (b"", "truncated"),
        (flipped, "damaged"),
        (b"ID,Input", "not a model"),
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            mc.load(path)
    for other, message in (
        (content | {"version": 7}, "version 7.*Upgrade"),
        (content | {"options": {}}, "damaged"),
        (fitted.state_dict(), "not a model"),
        (content | {"options": Payload(tmp_path / "ran")}, "not a model"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            mc.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_former_file(fitted, path, monkeypatch):
    fitted.save(path)
    before = path.read_bytes()

    def fail(content, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        copy.deepcopy(fitted).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "name",
    ["v1_plain", "v1_rich", "v2_integrated", "v3_ordinal", "v3_student", "v4_shapes", "v5_student"],
)
def test_every_released_format_still_loads(name):
    folder = ROOT / "tests" / "fixtures"
    model = mc.load(folder / f"{name}.pt")
    observed = pd.DataFrame(
        {"child": "new", "day": pd.to_datetime(["2024-01-02", "2024-01-05"]), "kg": [24.0, 26.0]}
    )
    found = model.predict(observed, pd.to_datetime(["2024-01-07", "2024-01-10"])).to_frame(
        by_cluster=True
    )
    expected = pd.read_csv(folder / f"{name}.csv")
    columns = ["Proba", "Mean", "Var"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-4, atol=1e-8)
    assert model.memberships().index[:2].tolist() == ["001", "002"]
