"""Choosing the number of clusters by the variational BIC."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd
import torch

from ..data.cohort import Data, as_panel
from ..runtime.checks import check_count
from ..runtime.progress import Progress, progress_bar
from .result import Fitter, Selection, announce


def select_n_clusters(
    data: Data,
    n_clusters: Iterable[int] = range(1, 7),
    *,
    seed: int | None = 0,
    progress: Progress = "auto",
    device: torch.device | str | None = None,
    **model_options: Any,
) -> Selection:
    """Fit each number of clusters and keep the model with the highest `vbic()`.

    Args:
        data: The cohort.
        n_clusters: The numbers to try. Any above the number of individuals are left out.
        seed: As in `MagmaClust.fit`.
        progress: Likewise.
        device: Where to fit; by default the CPU.
        model_options: Arguments of `MagmaClust`, of which each candidate gets a copy; also
            `n_init`, `max_iter`, `tol` and `optimizer` for its fit.

    Returns:
        The best model, and a table of `n_clusters`, `vbic`, `elbo`, `converged` and `best`.
    """
    cohort = as_panel(data)
    asked = list(n_clusters) if isinstance(n_clusters, Iterable) else []
    if not asked:
        raise ValueError(
            f"`n_clusters` must list numbers to try, such as range(1, 7), not {n_clusters!r}."
        )
    for count in asked:
        check_count("n_clusters", count)
    # If none is possible, the fit says why.
    counts = sorted({int(count) for count in asked if count <= len(cohort)}) or [min(asked)]
    fitter = Fitter(model_options, seed, device)

    fits, rows = [], []
    for count in progress_bar(progress, iterable=counts, desc="Clusters"):
        model, held = fitter.fit({"n_clusters": count}, cohort)
        fits.append((model, held))
        elbo = model.history["elbo"].max()
        rows.append(
            {"n_clusters": count, "vbic": model.vbic(), "elbo": elbo, "converged": model.converged}
        )
    table = pd.DataFrame(rows)
    best, held = fits[int(table["vbic"].argmax())]
    return announce(best, held, table.assign(best=table["n_clusters"] == best.n_clusters))
