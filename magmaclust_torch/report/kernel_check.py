"""Whether the individual kernel that the user gave is far from what the data call for."""

from __future__ import annotations

from collections.abc import Iterator

from ..data.panel import Panel
from ..data.sampling import sample_individuals
from ..model.base import has_objects, processes_of, recipe_of
from ..prediction.forecaster import affordable
from ..selection.candidates import ROUGH
from ..selection.fitter import Fitter
from ..selection.result import Selection

RICHER = "trend + varying(matern32)"
_INDIVIDUALS, _PATIENCE = 150, 0.01  # Enough to show a gross gap, in a second or two.
_FAR_NATS, _FAR_PER_OBSERVATION = 20.0, 0.05


def kernel_advice(result: Selection, cohort: Panel) -> Iterator[str]:
    """Yield a warning if one richer kernel scores far higher. A search has compared kernels."""
    model, table = result.best, result.table
    options = recipe_of(model).as_dict() | {"event": None}
    is_chosen = "individual_kernel" in table and table["individual_kernel"].notna().any()
    if is_chosen or has_objects(model) or cohort.schema.has_many_outputs:
        return
    count = affordable(processes_of(model), model.state, cohort, _INDIVIDUALS, _PATIENCE)
    sample, scores = sample_individuals(cohort, max(count, 4 * model.n_clusters)), []
    fitter = Fitter(options, 0, processes_of(model).device)
    try:
        sample = fitter.read(cohort).individuals(cohort.ids.get_indexer(sample.ids))
        for kernel in (options["individual_kernel"], RICHER):
            fitter.fit(rival := fitter.build({"individual_kernel": kernel}), sample, **ROUGH)
            scores.append(rival.vbic())
    except ValueError:  # The report is of the model that could be fitted.
        return
    if (gain := scores[1] - scores[0]) > max(_FAR_NATS, _FAR_PER_OBSERVATION * len(sample.y)):
        yield (
            f"A richer account of how individuals differ scores {gain:,.0f} higher on "
            f"{len(sample):,} of them, where 3 is strong evidence. So these clusters may only make "
            "up for the kernel, and forecasts may forget an individual's level too soon. Fit again "
            f'with --individual-kernel "{RICHER}" (in Python, individual_kernel=), or let '
            "--clusters auto choose."
        )
