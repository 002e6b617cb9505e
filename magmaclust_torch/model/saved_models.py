"""Opening a saved model."""

from __future__ import annotations

import copy
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from ..likelihoods.options import LikelihoodOption, TransformOption
from ..likelihoods.transforms import copyable
from ..runtime.archive import read_archive
from ..runtime.writing import PathLike
from ..storage import saving
from .magmaclust import MagmaClust


def load(
    path: PathLike,
    *,
    mean_kernel: Kernel | None = None,
    individual_kernel: Kernel | None = None,
    prior_mean: Mean | None = None,
    likelihood: LikelihoodOption = None,
    transform: TransformOption = None,
) -> MagmaClust:
    """Read a model written by `MagmaClust.save`. No code in the file is ever run.

    Formulas and numbers are rebuilt from the file. Kernels, means, likelihoods and transforms that
    were objects must be given again, built the same way; their parameters are then overwritten.

    Args:
        path: The file.
        mean_kernel: The object that the model was given, if it was given one.
        individual_kernel: Likewise.
        prior_mean: Likewise.
        likelihood: Likewise.
        transform: Likewise.

    Returns:
        The fitted model, on the CPU.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> model.save("model.pt")
        >>> mc.load("model.pt").n_clusters
        3
    """
    modules = {
        "mean_kernel": mean_kernel,
        "individual_kernel": individual_kernel,
        "prior_mean": prior_mean,
        "likelihood": likelihood,
        "transform": transform,
    }
    return restore(read_archive(path, "model"), path, modules)


def restore(
    content: dict[str, Any], path: PathLike, modules: dict[str, Any], copied: bool = False
) -> MagmaClust:
    """Invert `contents`, around the `given` modules or around copies of them."""
    names = ("mean_kernel", "individual_kernel", "prior_mean", "likelihood", "transform")
    if unknown := set(modules) - set(names):
        raise TypeError(f"`load` takes the modules {', '.join(names)}, not {unknown.pop()!r}.")
    modules = dict.fromkeys(names) | modules | {"transform": copyable(modules.get("transform"))}
    return saving.restore(MagmaClust, content, path, copy.deepcopy(modules) if copied else modules)
