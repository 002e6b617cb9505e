"""One of two ranks in `test_distributed.py`."""

import datetime
import os
import warnings

import numpy as np
import torch
import torch.distributed as dist

import magmaclust_torch as mc
from benchmarks import families, joint_models, trials

from ..support import SHARINGS, truth

TOL = 1e-2  # Ranks agree at every step, so they need not go far.
AT = np.linspace(0, 10, 7)
CASES = [
    (SHARINGS[0], 30),
    (SHARINGS[0], None),
    (SHARINGS[4], None),
    (SHARINGS[2], 150),
    ({"inducing": None}, 30),
]
OUTCOMES = [
    {"likelihood": "ordinal"},
    {"likelihood": "student", "transform": "learnt"},
    {"limits": (None, 9)},
]


COVARIATES = trials.OPTIONS | {"effects": "site + cr(later, df=2)", "weights": "w"}


EVENT = {"mean_kernel": "trend", "individual_kernel": "trend", "event": mc.Event(entry="Entry")}


def followed():
    return joint_models.simulate(60, 0, True)


def trial():
    """One with a site that only the second rank knows."""
    frame = trials.simulate(60, slope=1.0).eval("w = 1 + ID % 3")
    return frame.assign(site=np.where(frame["ID"] > 40, "c", np.where(frame["ID"] % 2, "a", "b")))


def scores():
    """Whole numbers, of which only the second rank has any on the ceiling."""
    frame = families.simulate("poisson", 50, 5)
    return frame.assign(Output=frame["Output"].clip(0, np.where(frame["ID"] > 10, 9, 8)))


def cohort(grid_size, size=150):
    frame = mc.simulate(size, 2, 8, seed=3, grid_size=grid_size)
    return frame[(frame["ID"] > size // 5) | (frame["Input"] < 6)]


def share(frame, rank):
    """Unequal shares, of which the first sees only early inputs."""
    return frame[(frame["ID"] > frame["ID"].max() // 5) == rank]


def describe(model):
    return {
        "means": model.mean_processes(AT).mean,
        "elbo": model.history["elbo"].tolist(),
        "memberships": model.memberships(),
        "vbic": model.vbic(),
    }


def main(rank, port, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"tcp://127.0.0.1:{port}", datetime.timedelta(seconds=120), 2, rank
    )
    group, results = dist.group.WORLD, {}

    def attempt(name, frame, n_clusters=2, **options):
        try:
            mc.MagmaClust(n_clusters).fit(frame, n_init=1, process_group=group, **options)
        except Exception as error:
            results[name] = str(error)

    for index, (options, grid_size) in enumerate(CASES):
        frame = cohort(grid_size)
        model = mc.MagmaClust(2, **options).fit(
            share(frame, rank), init=truth(frame), tol=TOL, process_group=group
        )
        results[index] = describe(model)
    results["own start"] = describe(
        mc.MagmaClust(2).fit(share(cohort(None, 600), rank), tol=TOL, process_group=group)
    )

    for index, options in enumerate(OUTCOMES):
        frame = scores()
        model = mc.MagmaClust(2, **options).fit(
            share(frame, rank), init=truth(frame), tol=TOL, process_group=group
        )
        results["outcome", index] = describe(model)
    frame = families.simulate("poisson", 60, 5)
    results["counts"] = describe(
        mc.MagmaClust(2, likelihood="poisson").fit(share(frame, rank), tol=TOL, process_group=group)
    )

    model = mc.MagmaClust(2, **COVARIATES)
    model.fit(share(trial(), rank), init=truth(trial()), process_group=group)
    results["covariates"] = model.coefficients()

    model = mc.MagmaClust(1, **EVENT).fit(share(followed(), rank), process_group=group)
    results["event"] = model.coefficients()

    all_reduce, sent = dist.all_reduce, []
    dist.all_reduce = lambda tensor, **options: (
        sent.append(tensor.numel()),
        all_reduce(tensor, **options),
    )
    for size in (100, 1500):
        sent.clear()
        mc.MagmaClust(2, inducing=10).fit(share(cohort(None, size), rank), process_group=group)
        results["largest message", size] = max(sent)

    own = share(cohort(30), rank)
    attempt("bad data", own.assign(Output="text") if rank else own)
    attempt("other options", own, tol=0.1 / (1 + rank))
    attempt("bad option", own, max_iter=-rank)
    attempt("callback", own, callback=lambda model: 1 / rank)
    torch.save(results, f"{folder}/{rank}.pt")
    attempt("death", own, callback=lambda model: rank and os._exit(7))
    torch.save(results, f"{folder}/{rank}.pt")
