"""A paragraph on the method that could go into a paper."""

from __future__ import annotations

from collections.abc import Iterator

from .. import __version__
from ..data.panel import Panel
from ..fitting.stochastic_m_step import needs_mini_batches
from ..model.base import options_of, processes_of
from ..model.plain_language import assumptions, listed, outputs_in_words
from ..selection.result import Selection

_SHARING = {
    "shared": "were shared by all clusters",
    "cluster": "were estimated for each cluster",
    "individual": "were estimated for each individual",
    "integrated": "were estimated for each individual",
}


def methods(result: Selection, cohort: Panel) -> str:
    """Return the paragraph."""
    return " ".join(_sentences(result, cohort))


def _sentences(result: Selection, cohort: Panel) -> Iterator[str]:
    model, schema, table = result.best, cohort.schema, result.table
    options, count = options_of(model), result.best.n_clusters
    mean, individual = (
        name["module"] if isinstance(name, dict) else name
        for name in (options["mean_kernel"], options["individual_kernel"])
    )
    yield (
        f"We modelled {outputs_in_words(schema)} against {listed(schema.inputs)} "
        f"({len(cohort.y):,} "
        f"measurements of {len(cohort):,} individuals) with MagmaClust, a mixture of Gaussian "
        "processes (Leroy, Latouche, Guedj and Gey, Journal of Machine Learning Research 24, "
        f"2023), as implemented in magmaclust_torch {__version__}."
    )
    yield (
        f"Each individual's curve was its cluster's mean curve (covariance \u201c{mean}\u201d) "
        f"plus a departure of its own (covariance \u201c{individual}\u201d), whose parameters "
        f"{_SHARING[options['individual_params']]}."
    )
    yield from assumptions(options, model.state)
    yield "The model was fitted by variational expectation-maximisation."
    if needs_mini_batches(processes_of(model)):
        yield (
            "Its covariances were learnt on mini-batches, and were held fixed for any standard "
            "errors."
        )
    if "vbic" in table and table.loc[table["best"], "n_clusters"].item() != count:
        yield f"We took {count} clusters from a search, in place of its own choice."
    elif "vbic" in table and len(table) > 1:
        rule = " among the solutions whose clusters were separate groups" * (
            "individual_kernel" in table
        )
        yield (
            f"We compared {table['n_clusters'].min()} to {table['n_clusters'].max()} clusters, and "
            f"chose {count} by the variational Bayesian information criterion{rule}."
        )
        if result.descriptive is not None and result.descriptive is not model:
            yield (
                f"For description we used {result.descriptive.n_clusters} clusters, which gained "
                "most for their number, without taking them as evidence of separate groups."
            )
    elif "crps" in table:
        yield (
            f"It was the best of {len(table)} models at forecasting held-out measurements, by the "
            f"continuous ranked probability score and the log density, and had {count} "
            f"cluster{'s' * (count > 1)}."
        )
    else:
        yield f"The number of clusters, {count}, was set in advance."
    if count > 1:
        yield (
            "Individuals were assigned to their likeliest cluster. The bands of the mean curves, "
            "and any standard errors, allow for the uncertainty of these assignments."
        )
