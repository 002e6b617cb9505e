"""The main ways in which individuals differ from their cluster's mean."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import torch
from matplotlib.axes import Axes

from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.means import typical_curves
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_count
from . import style

_POINTS = 150


@torch.no_grad()
def modes(
    model: MagmaClust,
    n_modes: int = 3,
    *,
    cluster: int = 0,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the modes of variation: a cluster's mean, two standard deviations either way along each.

    They are the principal components of the whole individual kernel, such as `shapes` learns.

    Args:
        model: A fitted model.
        n_modes: The most modes to draw.
        cluster: The cluster around whose mean they are drawn.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, whose `child_axes` are the panels.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> ax = mc.plot.modes(model)
    """
    check_count("n_modes", n_modes)
    style.check_cluster(cluster, model.n_clusters)
    record, processes = model.state.fitted, processes_of(model)
    index, t = (
        style.output_index(record.schema, output),
        np.linspace(record.span[0][0], record.span[0][1], _POINTS),
    )
    columns = [t, np.full(_POINTS, index)][: 1 + (record.schema.n_outputs > 1)]
    x = torch.from_numpy(np.column_stack(columns)).to(processes.device)
    covariance = to_numpy(processes.individual.covariance(x, x).double())
    variances, shapes = (
        part[..., ::-1] for part in np.linalg.eigh(covariance[cluster % len(covariance)])
    )
    count = min(n_modes, max(int((variances > 1e-9 * variances[0]).sum()), 1))
    mean = typical_curves(model.state.posterior(processes.mean), x, record.schema).mean[cluster]
    decode, along = (
        processes.individual.outcomes.noise_free()[index].decode,
        style.position(t, record.schema),
    )
    ax, panels = style.panels(ax, count)
    for panel, variance, shape in zip(panels, variances, shapes.T, strict=False):
        step = mean.new_tensor(2 * np.sqrt(variance) * shape * (1 if shape[-1] >= 0 else -1))
        panel.plot(along, to_numpy(decode(mean)), color=style.INK, lw=2, label="Mean")
        for sign, line, name in ((1, "--", "+2 SD"), (-1, ":", "\u22122 SD")):
            panel.plot(
                along,
                to_numpy(decode(mean + sign * step)),
                line,
                c=style.colour(cluster),
                lw=2,
                label=name,
            )
        style.label(panel, record.schema, index)
        panel.set_title(f"{variance / variances.sum():.0%} of the variation", fontsize="medium")
    style.legend(panels[0])
    style.label_left(panels)
    return ax
