"""What can be shown about GPUs without one."""

import contextlib
import os
import sys
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import magmaclust_torch as mc
from benchmarks import families
from magmaclust_torch.runtime import memory

from . import children
from .support import INTEGRATED, SHARINGS, close, sharing_name

# Each of these makes the host wait for a CUDA device.
SYNCHRONISING = {
    "_local_scalar_dense",
    "equal",
    "is_nonzero",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "allclose",
}


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))

    @property
    def totals(self):
        return self.calls.total(), sum(self.calls[name] for name in SYNCHRONISING)


def on_the_emulated_device(*arguments):
    os.environ["EMULATE_DEVICE"] = "1"
    sys.exit(pytest.main(list(arguments)))


@pytest.mark.slow
def test_the_main_tests_pass_on_an_emulated_device():
    """Every test that takes the `device` fixture can be run so; these are the quick ones."""
    chosen = "test_on_device or (emulated and dense_formulas and cluster-individual)"
    files = "tests/test_on_device.py", "tests/test_formulas.py"
    output = children.run((on_the_emulated_device, "-qk", chosen, *files))
    assert "passed" in output
    assert "skipped" not in output


@pytest.mark.filterwarnings("ignore:No cluster fits")
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("options", [*SHARINGS, INTEGRATED], ids=sharing_name)
@pytest.mark.slow
def test_every_tensor_is_made_on_the_models_device(options, streamed, monkeypatch, tmp_path):
    if streamed:
        monkeypatch.setattr(memory, "_CPU_RESIDENT_BYTES", 0)
    frame = mc.simulate(14, 2, 5, seed=3, grid_size=None).sample(frac=0.9, random_state=0)
    frame = frame.assign(Dose=frame["ID"] % 2, Other=frame["Output"] ** 2)
    columns = {"inputs": ["Input", "Dose"], "output": ["Output", "Other"]} if streamed else {}
    training, new = frame[frame["ID"] <= 12], frame[frame["ID"] > 12]
    results = []
    for context in (contextlib.nullcontext(), torch.device("meta")):
        with context:
            model = mc.MagmaClust(2, **options)
            model.fit(
                mc.Cohort.from_frame(training, **columns),
                n_init=2,
                tol=0.5,
                checkpoint=tmp_path / f"{len(results)}.pt",
            )
            model.save(tmp_path / "model.pt")
            model = mc.load(tmp_path / "model.pt")
            model.e_step(training).elbo(training).backward()
            prediction = model.predict(new, new)
            prediction.distribution(14).sample((2,))
            scores = mc.evaluate(prediction, new)["nlpd"].tolist()
            scores += prediction.most_probable().to_frame()["Upper"].tolist()
            scores += model.mean_processes(new[:3]).variance.flatten().tolist()
            model.predict(None, new.drop(columns="ID")).to_frame(by_cluster=True)
            model.partial_fit(new).partial_fit(training, n_total=100).summary()
            results.append([*scores, model.vbic(), *model.log_prob(new).tolist()])
    close(*results, 0)


@pytest.mark.parametrize("name", ["ordinal", "student, log", "learnt", "poisson, limits"])
def test_other_outcomes_make_their_tensors_there_too(name):
    frame, results = families.simulate(name, 16, 4), []
    for context in (contextlib.nullcontext(), torch.device("meta")):
        with context:
            model = mc.MagmaClust(2, **families.FAMILIES[name][0]).fit(frame, tol=0.1)
            model.e_step(frame).elbo(frame).backward()
            prediction = model.predict(frame[:2], frame[2:4])
            law = prediction.distribution()
            assert law.log_prob(law.sample((2,))).isfinite().all()
            scores = mc.evaluate(prediction, frame[2:4]).to_numpy().ravel().tolist()
            scores += model.predict(None, [1.0], noise=False).to_frame()["Upper"].tolist()
            results.append([*scores, *model.mean_processes([1.0]).mean.flatten().tolist()])
    close(*results, 0)


@pytest.mark.parametrize("grid_size", [12, None])
@pytest.mark.parametrize("options", SHARINGS, ids=sharing_name)
def test_the_calls_for_a_chunk_do_not_depend_on_its_size(options, grid_size):
    totals = []
    for size in (60, 240):
        cohort = mc.Cohort.from_frame(mc.simulate(size, 2, 4, grid_size=grid_size))
        model = mc.MagmaClust(2, inducing=torch.linspace(0, 10, 8), **options).prepare(cohort)
        with Count() as count:
            model.e_step(cohort).elbo(cohort).backward()
            if options["individual_params"] != "individual":  # Its optimiser decides the calls.
                model.predict(cohort, [1.0, 2.0])
        totals.append(count.totals)
    assert totals[1][0] <= 1.25 * totals[0][0] < 5000
    assert totals[1][1] <= totals[0][1] + 2 < 40


def test_each_streamed_chunk_adds_a_few_calls_and_waits(monkeypatch):
    monkeypatch.setattr(memory, "_CPU_RESIDENT_BYTES", 0)
    monkeypatch.setattr(memory, "_CPU_CHUNK", 100 * 4 * 8)
    totals = []
    for n_chunks in (2, 12):
        cohort = mc.Cohort.from_frame(mc.simulate(100 * n_chunks, 2, 4, grid_size=None))
        model = mc.MagmaClust(2, inducing=torch.linspace(0, 10, 8)).prepare(cohort)
        with Count() as count:
            model.elbo(cohort)
        totals.append(count.totals)
    calls, waits = ((large - small) / 10 for small, large in zip(*totals, strict=True))
    assert 50 < calls < 300
    assert waits <= 3  # GPyTorch compares the two arguments of each of three kernel calls.
