"""The command that shows the package on a simulated cohort."""

from __future__ import annotations

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

from ..data.simulation import simulate
from ..metrics import evaluate
from ..model import MagmaClust
from .results import check_free, check_picture, draw, note, staged


def demo(arguments: Namespace) -> None:
    path = Path(arguments.out or "magmaclust-demo.png")
    if arguments.out is None and not arguments.force:
        spares = (Path(f"magmaclust-demo-{number}.png") for number in itertools.count(2))
        path = next(name for name in itertools.chain([path], spares) if not name.exists())
    check_picture(path, "--out")
    check_free(path.parent, [path.name], arguments.force)
    data = simulate(n_individuals=80, seed=arguments.seed)
    training, new = data[data["ID"] <= 60], data[data["ID"] > 60]
    is_observed = new.groupby("ID").cumcount() < 20
    observed, targets = new[is_observed], new[~is_observed]

    model = MagmaClust(n_clusters=3).fit(training)
    truth = training.groupby("ID")["Cluster"].first()
    agreement = adjusted_rand_score(truth, model.memberships().idxmax(axis=1))
    scores = evaluate(model.predict(observed, targets), targets).mean()
    print(model.summary())
    print(f"\nAgreement with the true clusters (ARI): {agreement:.3f}")
    print("Forecasts of the last 10 points of 20 new individuals:")
    print("  " + ", ".join(f"{name} {value:.3f}" for name, value in scores.items()))

    curve = model.predict(observed[observed["ID"] == 61], np.linspace(0, 10, 200))
    panels = [
        lambda plot, ax: plot.mean_processes(model, training, ax=ax),
        lambda plot, ax: plot.forecast(curve, targets=targets, ax=ax),
    ]
    with staged(path.parent, arguments.force) as scratch:
        drawn = draw(scratch / path.name, panels)
    note(f"Wrote {path}", quiet=not drawn)
