import ctypes
import io
import pickle
import types
import zipfile

import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.core import linalg
from magmaclust_torch.data.grid import pool
from magmaclust_torch.runtime import decompositions, memory, ranks, unpickling

from .support import close


@pytest.mark.parametrize("n_matrices", [1, 3])
def test_rows_of_three_clusters_meet_their_own_matrices_or_a_shared_one(n_matrices):
    generator = torch.Generator().manual_seed(0)
    root, rows = (
        torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True)
        for shape in ((n_matrices, 2, 4, 4), (3, 2, 5, 4))
    )
    noise = torch.ones(n_matrices, 2, 4, dtype=torch.float64, requires_grad=True)

    def invert(root, noise, rows):
        return linalg.invert(root @ root.mT, noise, None, rows)

    close(invert(root, noise, rows)[2], rows @ (root @ root.mT + torch.eye(4)).inverse())
    assert torch.autograd.gradcheck(invert, (root, noise, rows))


def test_large_batches_are_cut_to_what_cuda_can_do(monkeypatch):
    matrices, sizes = torch.rand(7, 3, 3).double(), []
    matrices = matrices @ matrices.mT + torch.eye(3)
    factor, rhs = linalg.cholesky(matrices[0]), torch.rand(3, 7).double()
    whole = decompositions.eigh(matrices)[0], linalg.solve_lower(factor, rhs)
    eigh, solve = torch.linalg.eigh, torch.linalg.solve_triangular
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: sizes.append(len(a)) or eigh(a))
    monkeypatch.setattr(
        torch.linalg,
        "solve_triangular",
        lambda a, b, **k: sizes.append(b.shape[-1]) or solve(a, b, **k),
    )
    monkeypatch.setattr(decompositions, "_WORKSPACE", 3 * decompositions._PADDED**2)
    monkeypatch.setattr(linalg, "_MOST_COLUMNS", 3)
    close(decompositions.eigh(matrices)[0], whole[0])
    close(linalg.solve_lower(factor, rhs), whole[1])
    assert sizes == [3, 3, 1] * 2


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (torch.OutOfMemoryError("Out of memory"), "Out of"),
        (RuntimeError("Connection reset"), "Lost"),
    ],
)
def test_only_a_lost_rank_is_reported_as_one(error, words, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    fake = {"all_reduce": fail, "get_world_size": lambda group: 2, "get_rank": lambda group: 0}
    for name, function in fake.items():
        monkeypatch.setattr(ranks.dist, name, function)
    group = ranks.DistributedRanks(None, torch.device("cpu"))
    with pytest.raises(RuntimeError, match=words):
        group.add(1.0)
    with pytest.raises(KeyError, match="the cause"), group.together():
        raise KeyError("the cause")


@pytest.mark.parametrize(
    ("own", "path"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_control_group_counts(own, path, tmp_path, monkeypatch):
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_text("123456\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes(torch.device("cpu")) == 123456


def test_windows_is_asked_for_its_memory(monkeypatch):
    def installed(reference):
        reference._obj.value = 5
        return 1

    kernel32 = types.SimpleNamespace(GetPhysicallyInstalledSystemMemory=installed)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform="win32"))
    assert memory.available_bytes(torch.device("cpu")) == 5120


def test_a_grid_may_have_more_cells_than_an_int32_counts():
    x = np.random.default_rng(0).random((70_000, 2))
    grid, index = pool(x)
    assert index.dtype == np.int64
    assert (grid[index] == x).all()


def archive(content):
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return zipfile.ZipFile(buffer)


def test_an_archive_is_read_without_torch_load(fitted, tmp_path, monkeypatch):
    fitted.save(tmp_path / "model.pt")
    monkeypatch.delattr(torch, "load")
    assert mc.load(tmp_path / "model.pt").memberships().equals(fitted.memberships())
    view = torch.arange(12).view(3, 4)[1:, ::2].T
    found = unpickling.read(archive({"a": [view, (view > 5, 1.5)], "b": torch.zeros(0, 2)}))
    assert torch.equal(found["a"][0], view)
    assert torch.equal(found["a"][1][0], view > 5)
    assert found["b"].shape == (0, 2)


def test_an_archive_cannot_name_a_function_or_reach_past_its_bytes():
    with pytest.raises(pickle.UnpicklingError, match="neither a tensor"):
        unpickling.read(archive({"a": np.sin}))
    whole, short = archive(torch.zeros(100)), zipfile.ZipFile(io.BytesIO(), "w")
    for name in whole.namelist():
        short.writestr(name, whole.read(name)[: 8 if "/data/" in name else None])
    with short, pytest.raises(ValueError, match="size"):
        unpickling.read(short)
