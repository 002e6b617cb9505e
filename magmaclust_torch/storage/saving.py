"""Saving and loading models. `docs/saving.md` describes the format."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import nn

from ..events.migration import FORMER_PREFIX
from ..inference.processes import Processes
from ..processes.options import describe_module
from ..runtime.snapshot import all_or_nothing
from ..runtime.writing import PathLike
from .behaviour import behaviour, differing

_DTYPES = {"float64": torch.float64, "float32": torch.float32}


def contents(model: Any, options: dict[str, Any], has_objects: bool) -> dict[str, Any]:
    """Return what a file holds of a fitted model with the constructor's `options`."""
    return {
        "options": options,
        "behaviour": _behaviour(model) if has_objects else {},
        "dtype": str(model.individual_process.dtype).removeprefix("torch."),
        "frozen": [name for name, p in model.named_parameters() if not p.requires_grad],
        "state": {name: tensor.cpu() for name, tensor in model.state_dict().items()},
    }


def restore(cls: Any, content: dict[str, Any], path: PathLike, modules: dict[str, Any]) -> Any:
    """Return the model of class `cls` in a file's `content`, built around the `given` modules."""
    try:
        options, dtype = dict(content["options"]), _DTYPES[content["dtype"]]
        state, frozen = dict(content["state"]), set(content["frozen"])
        options.setdefault("transform", None)
        saved = {name: options[name] for name in modules}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: it lacks {error}. Save the model anew.") from None
    options |= {name: _part(name, saved[name], module) for name, module in modules.items()}
    with torch.device("cpu"):
        model = cls(**options)
    try:
        with all_or_nothing(model):
            model.to(dtype).load_state_dict(state)
            before = content.get("behaviour")
            if before and (names := differing(before, _behaviour(model), dtype)):
                raise ValueError(
                    f"With the saved parameters, the `{names[0]}` passed to `load` gives other "
                    "values than the model's did. Build it with the settings that it had."
                )
    except RuntimeError as error:
        raise ValueError(
            f"The parameters in {path} do not fit the model. Build any modules that you pass "
            f"exactly as they were built for fitting. {error}"
        ) from None
    frozen = {name.replace(f"mean_process.{FORMER_PREFIX}", "hazard.") for name in frozen}
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in frozen)
    return model


def _behaviour(model: Any) -> dict[str, torch.Tensor]:
    return behaviour(Processes(model.mean_process, model.individual_process), model.state.inducing)


def _part(name: str, saved: Any, module: Any) -> Any:
    """Return the constructor's argument for a kernel, a mean, a likelihood or a transform."""
    if isinstance(saved, list) and any(isinstance(entry, dict) for entry in saved):
        entries = module if isinstance(module, list | tuple) else [None] * len(saved)
        if len(entries) != len(saved):
            raise ValueError(f"`{name}` must list {len(saved)} entries, as it did for fitting.")
        return [_part(name, *pair) for pair in zip(saved, entries, strict=True)]
    if not isinstance(saved, dict):
        if module is not None and not (isinstance(module, str | list) and module == saved):
            raise ValueError(
                f"This model's `{name}` is rebuilt from the file. Do not pass it to `load`."
            )
        return saved
    if module is None and name == "likelihood":
        module = GaussianLikelihood()  # The plain one needs no help from the user.
        module = module if describe_module(module) == saved["module"] else None
    if module is None:
        raise ValueError(
            f"This model was built with a `{name}` object, {saved['module']}, and a saved model "
            f"holds no code. Build one like it and pass it: `load(path, {name}=...)`."
        )
    if (
        description := describe_module(module) if isinstance(module, nn.Module) else repr(module)
    ) != saved["module"]:
        raise ValueError(
            f"The `{name}` passed to `load` is {description}, but the model was saved with "
            f"{saved['module']}. Build it as it was built for fitting."
        )
    return module
