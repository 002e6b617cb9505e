"""Figures without a screen, for the report and the commands."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..data.panel import Panel
from ..diagnostics.differences import Differences
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.prediction import Prediction
from ..runtime.warn import ignoring, warn

Drawing = Callable[[Any, Any], Any]
"""Takes the module `plot` and the axes to draw on."""

_FOREIGN = re.compile(
    "[\u0590-\u1cff\u2e80-\U0010ffff]"
)  # Past Latin, Greek, Cyrillic and symbols.
_DPI = 100
_MOST_OUTPUTS = 6


def figure(drawings: Sequence[Drawing], size: tuple[float, float], columns: int = 3) -> Any:
    """Return a figure with a panel of this `size` for each drawing. It needs matplotlib."""
    from .. import plot  # First, for its message if matplotlib is missing.

    from matplotlib.figure import Figure  # isort: skip

    columns = min(len(drawings), columns)
    rows = -(-len(drawings) // columns)
    made = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    for place, drawing in enumerate(drawings, start=1):
        drawing(plot, made.add_subplot(rows, columns, place))
    return made


def embedded(
    drawings: Sequence[Drawing], size: tuple[float, float], columns: int = 3
) -> str | None:
    """Return a figure as a data URL, or None without matplotlib."""
    try:
        made = figure(drawings, size, columns)
    except ImportError:
        return None
    # As text in a drawing, other scripts are left to the reader's browser and its fonts.
    kind, media = ("svg", "svg+xml") if _foreign_texts(made) else ("png", "png")
    save(made, buffer := io.BytesIO(), kind, _DPI)
    return f"data:image/{media};base64," + base64.b64encode(buffer.getvalue()).decode()


def save(made: Any, target: Any, kind: str, dpi: int) -> None:
    """Write a figure, with any installed font that has the letters which the usual one lacks."""
    from matplotlib import font_manager, rc_context

    texts = _foreign_texts(made)
    for text in texts if kind != "svg" else ():
        fonts = (
            font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name
        )
        letters = set(map(ord, _FOREIGN.findall(text.get_text())))
        if font := next((f for f in fonts if letters <= _letters_of(f.fname)), None):
            text.set_fontfamily([*text.get_fontfamily(), font.name])
        else:
            warn(f"No installed font can draw {text.get_text()!r}. Install one, or draw as SVG.")
    with (
        ignoring(text="Glyph|Matplotlib currently"),
        rc_context({"svg.fonttype": "none"} if texts else {}),
    ):
        made.savefig(target, format=kind, dpi=dpi)


def _foreign_texts(made: Any) -> list[Any]:
    from matplotlib.text import Text

    return [text for text in made.findobj(Text) if _FOREIGN.search(text.get_text())]


@cache
def _letters_of(path: str) -> frozenset[int]:
    from matplotlib.font_manager import get_font

    return frozenset(get_font(path).get_charmap())


def means(model: MagmaClust, cohort: Panel) -> list[Drawing]:
    """Return the clusters' means: curves over the data, or surfaces; nothing for more inputs."""

    def curves(output: Hashable) -> Drawing:
        # Of many outputs, the panels are too small for the data.
        data = None if schema.has_many_outputs else cohort

        def draw(plot: Any, ax: Any) -> None:
            plot.mean_processes(model, data, output=output, ax=ax)
            ax.get_legend().set_visible(data is not None or output == shown[0])

        return draw

    def surface(cluster: int) -> Drawing:
        return lambda plot, ax: plot.surface(model, cluster, ax=ax)

    schema = model.state.fitted.schema
    if schema.n_inputs == 1:
        return list(map(curves, shown := leading_outputs(model)))
    return list(map(surface, range(model.n_clusters))) if schema.n_inputs == 2 else []


def leading_outputs(model: MagmaClust) -> list[Hashable]:
    """Return the outputs to draw: of many, those that separate the clusters most."""
    if not (schema := model.state.fitted.schema).has_many_outputs:
        return list(schema.outputs)
    order = Differences.of(processes_of(model), model.state).order
    return [schema.outputs[place] for place in order[:_MOST_OUTPUTS]]


def members(model: MagmaClust, cohort: Panel) -> list[str]:
    """Return, for each output, each cluster's curve over its members."""
    schema, count = model.state.fitted.schema, model.n_clusters
    if schema.has_many_outputs and schema.n_inputs == 1:
        return list(filter(None, [embedded(means(model, cohort), (3.2, 2.7))]))
    if schema.n_inputs != 1 or count == 1:
        drawings = means(model, cohort)[: max(_MOST_OUTPUTS, count)]
        size = (9, 4.5) if len(drawings) == 1 else (4.5, 3.6)
        return list(filter(None, [embedded(drawings, size, 2)])) if drawings else []
    rows = -(-count // (3 if count < 7 else 4))
    pictures = (
        embedded(
            [lambda plot, ax, output=name: plot.members(model, cohort, output=output, ax=ax)],
            (9, 0.5 + 2.9 * rows),
        )
        for name in schema.outputs[:_MOST_OUTPUTS]
    )
    return list(filter(None, pictures))


def forecasts(prediction: Prediction, ids: Sequence[Hashable], **options: Any) -> list[Drawing]:
    """Return the forecast of each of these individuals."""

    def band(id: Hashable) -> Drawing:
        def draw(plot: Any, ax: Any) -> None:
            plot.forecast(prediction, id, ax=ax, **options)
            ax.get_legend().set_visible(id == ids[0])

        return draw

    return list(map(band, ids))


def along(model: MagmaClust, cohort: Panel) -> Any:
    """Return where to draw forecasts: on a fine grid, unless covariates are unknown there."""
    covariates, schema = processes_of(model).covariates, model.state.fitted.schema
    coding = None if covariates is None else covariates.coding
    if coding and not set(coding.shift_columns) <= {*coding.baseline, *schema.inputs}:
        return cohort
    spans = (
        cohort.grid[cohort.grid_index[cohort.owner == person], 0] for person in range(len(cohort))
    )
    x = np.concatenate([np.linspace(span.min(), span.max(), 50) for span in spans])
    output = schema.output_indices(leading_outputs(model)[:1])
    frame = schema.decode(np.c_[x, output.repeat(len(x))])
    frame.insert(0, schema.id, cohort.ids.repeat(50))
    return frame
