"""What `select_n_clusters` chose, and how close it was, in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

from ..model.plain_language import listed, outcome_traits
from .counting import TIE
from .structure import MEANS, STOCHASTIC_TERMS, TRENDS
from .trials import Trial, Trials

# Kass and Raftery's (1995) grades of a log Bayes factor.
_GRADES = ((5.0, "very strong"), (3.0, "strong"), (TIE, "moderate"))
_ASPECTS = {
    "individual_kernel": "how individuals vary",
    "individual_params": "whether clusters have one spread",
    "mean_kernel": "how smooth the means are",
    "likelihood": "the kind of outcome",
    "transform": "the outcome's scale",
    "limits": "the outcome's limits",
}


def explain(chosen: Trial, rows: list[Trial], trials: Trials) -> str:
    """Return a paragraph on the `chosen` candidate, given the best for each number of clusters."""
    count, others = chosen.n_clusters, [trial for trial in rows if trial is not chosen]
    if not others:
        sentences = [f"Only {_clusters(count)} could be tried."]
    elif count == 1:
        sentences = ["One cluster describes these data best: they show no separate groups."]
    else:
        sentences = [f"{count} clusters describe these data best."]
    if not chosen.is_separate:
        sentences.append("They are not separate groups, though: at least two run into each other.")
    sentences += _other_counts(chosen, others)
    sentences += _structure(chosen, trials)
    return textwrap.fill(" ".join(sentences), 100)


def _other_counts(chosen: Trial, others: list[Trial]) -> Iterator[str]:
    full = sorted((trial for trial in others if trial.is_full), key=lambda trial: -trial.score)
    if higher := [t for t in full if t.score > chosen.score + TIE]:
        yield (
            f"The score is {higher[0].score - chosen.score:.1f} higher with "
            f"{_clusters(higher[0].n_clusters)}, but these are not separate groups: one skewed or "
            "heavy-tailed population accounts as well for two of them."
        )
    if rest := full[len(higher) :]:
        gap = chosen.score - rest[0].score
        grade = next((name for least, name in _GRADES if gap >= least), None)
        verdict = f"{grade} evidence" if grade else "too little to tell them apart"
        if not rest[0].is_separate:
            verdict += "; nor are those separate groups"
        yield (
            f"The runner-up, {_clusters(rest[0].n_clusters)}, scores {abs(gap):.1f} "
            f"{'lower' if gap >= 0 else 'higher'}, which is {verdict}."
        )
    if empty := [trial.n_clusters for trial in others if not trial.is_full]:
        yield f"With {listed(empty, 'or')} clusters, at least one stays empty."


def _structure(chosen: Trial, trials: Trials) -> Iterator[str]:
    structure, options = chosen.structure, trials.fitter.open(chosen.structure.options())
    if "individual_kernel" in options:
        ways = filter(None, (TRENDS[structure.trend], STOCHASTIC_TERMS[structure.stochastic_term]))
        who = "Members of a cluster" if chosen.n_clusters > 1 else "Individuals"
        yield f"{who} differ {', and '.join(ways)}."
        if structure.varying_noise:
            yield "The noise changes over time."
    if options.get("individual_params") == "cluster":
        yield "Clusters differ in spread."
    if options.get("mean_kernel") in MEANS:
        yield MEANS[structure.mean_kernel]
    for name, observation_model in zip(
        chosen.cohort.schema.outputs, structure.observation_models, strict=True
    ):
        if traits := list(outcome_traits(**trials.fitter.open(observation_model._asdict()))):
            yield f"{name} {', and '.join(traits)}."
    for other in trials.ranked(chosen.n_clusters):
        changes = {
            name: value
            for name, value in trials.fitter.open(other.structure.options()).items()
            if value != options[name]
        }
        if changes and other.score <= chosen.score:
            gap = chosen.score - other.score
            aspects = listed(list(dict.fromkeys(_ASPECTS[name] for name in changes)))
            yield f"The next best description differs in {aspects}, and scores {gap:.1f} lower."
            return


def _clusters(count: int) -> str:
    return "one cluster" if count == 1 else f"{count} clusters"
