"""The sections, put into the template."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from importlib import metadata, resources
from pathlib import Path

import jinja2

from .. import __version__
from ..data.cohort import Data, as_panel
from ..model import MagmaClust
from ..model.base import options_of, processes_of
from ..model.plain_language import (
    assumptions,
    cautions,
    changes,
    listed,
    nearness,
    outputs_in_words,
    overview,
)
from ..model.summary import describe, details
from ..runtime.checks import check_choice
from ..runtime.entry import entry
from ..runtime.warn import held_back
from ..runtime.writing import PathLike, atomic_write
from ..selection.folds import Holdout
from ..selection.result import Selection, as_selection
from . import sections
from .description import description_section, modes_picture, tree_picture
from .differences import differences_section
from .effects import effects_section
from .events import events_section
from .kernel_check import kernel_advice
from .methods import methods
from .outputs import outputs_section

_LIBRARIES = ("torch", "gpytorch", "numpy", "pandas")


@entry
def write_report(
    result: MagmaClust | Selection,
    data: Data,
    path: PathLike = "report.html",
    *,
    holdout: Holdout = "last",
    reference: int | str = 0,
    command: str | None = None,
    notes: Sequence[str] = (),
) -> Path:
    """Write one HTML file that explains a fit in plain words, works offline and prints well.

    It names individuals and draws their measurements, so it is as sensitive as the data.

    Args:
        result: A fitted model, or the result of either search.
        data: The cohort that it was fitted to.
        path: The file to write.
        holdout: Which points are forecast for the figures of accuracy, as in `select_model`.
        reference: The cluster against which odds are taken, as in `MagmaClust.coefficients`.
        command: What reproduces the fit; by default the model's own arguments.
        notes: Further warnings for the reader.

    Returns:
        The path of the file.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> mc.write_report(model, data, "report.html").name
        'report.html'
    """
    check_choice("holdout", holdout, ("last", "random"))
    result = as_selection(result)
    model, options = result.best, options_of(result.best)
    state, name = model.state, type(model).__name__
    cohort = processes_of(model).read(as_panel(data, state.fitted.schema).detached(), False)
    with held_back() as warned:
        content = {
            "data": sections.data(cohort),
            "clusters": sections.clusters(result, cohort),
            "differences": differences_section(model, cohort),
            "outputs": outputs_section(model),
            "tree": tree_picture(result),
            "modes": modes_picture(result),
            "description": description_section(result, cohort),
            "people": sections.people(model, cohort),
            "covariates": effects_section(model, cohort, reference),
            "events": events_section(model, cohort),
            "forecasts": sections.forecasts(result, cohort, holdout),
        }
    messages = [
        *cautions(state),
        *kernel_advice(result, cohort),
        *notes,
        *(str(warning) for warning in warned if type(warning) is UserWarning),
    ]
    versions = {"magmaclust_torch": __version__, "Python": platform.python_version()}
    text = _template().render(
        content,
        title=f"{outputs_in_words(cohort.schema)} against {listed(cohort.schema.inputs)}",
        overview=" ".join(
            [overview(state), *nearness(processes_of(model), state), *changes(state)]
        ),
        assumptions=" ".join(assumptions(options, state)),
        warnings=[message for message in dict.fromkeys(messages) if message not in cohort.notes],
        methods=methods(result, cohort),
        command=command or f"mc.{describe(name, options)}.fit(data)",
        versions=versions | {library: metadata.version(library) for library in _LIBRARIES},
        details=details(name, options, processes_of(model), state),
    )
    with atomic_write(path) as file:
        file.write(text.encode(errors="xmlcharrefreplace"))
    return Path(path)


def _template() -> jinja2.Template:
    text = resources.files(__package__).joinpath("template.html").read_text(encoding="utf-8")
    options = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True}
    return jinja2.Environment(undefined=jinja2.StrictUndefined, **options).from_string(text)  # type: ignore[arg-type]
