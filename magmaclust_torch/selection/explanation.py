"""What `select_n_clusters` chose, and how close it was, in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

from ..model.plain_language import listed, outcome_sentences
from .counting import TIE
from .description import PLAUSIBLE
from .structure import MEANS, STOCHASTIC_TERMS, TRENDS
from .trials import Trial, Trials

# Kass and Raftery's (1995) grades of a log Bayes factor.
_DECISIVE = 5.0
_GRADES = ((_DECISIVE, "very strong"), (3.0, "strong"), (TIE, "moderate"))
_ASPECTS = {
    "individual_kernel": "how individuals vary",
    "individual_params": "whether clusters have one spread",
    "mean_kernel": "how smooth the means are",
    "likelihood": "the kind of outcome",
    "transform": "the outcome's scale",
    "limits": "the outcome's limits",
}


def explain(chosen: Trial, rows: list[Trial], trials: Trials, descriptive: Trial | None) -> str:
    """Return a paragraph on the `chosen` candidate, given the best for each number of clusters."""
    others = [trial for trial in rows if trial is not chosen]
    if descriptive is not None and descriptive.n_clusters != chosen.n_clusters:
        others = list(dict.fromkeys([*others, descriptive]))
    sentences = [*_verdict(chosen, others, descriptive), *_other_counts(chosen, others)]
    return textwrap.fill(" ".join([*sentences, *_structure(chosen, trials)]), 100)


def _verdict(chosen: Trial, others: list[Trial], descriptive: Trial | None) -> Iterator[str]:
    """Grade the evidence: separate groups, an undecided split, or slices of one continuum."""
    count = chosen.n_clusters
    if not others:
        yield f"Only {_clusters(count)} could be tried."
    elif count > 1:
        yield f"{count} clusters describe these data best."
    if count > 1:
        lone = [trial.score for trial in others if trial.n_clusters == 1]
        if not chosen.is_separate:
            yield "They are not separate groups, though: at least two run into each other."
        elif lone and chosen.score - lone[0] < _DECISIVE:
            yield "They lie apart, but the data can neither confirm nor rule out this split."
        else:
            yield "They are separate groups, with few individuals between them."
        if descriptive is not None and descriptive.n_clusters < count:
            yield f"Most of their gain is in the {descriptive.n_clusters} of the descriptive model."
    elif descriptive is not None and descriptive.is_full:
        gap, size = chosen.score - descriptive.score, descriptive.n_clusters
        if descriptive.is_separate and gap < PLAUSIBLE:
            yield (
                "One cluster describes these data best, but they can neither confirm nor rule out "
                f"a split into {size} groups that lie apart. The descriptive model has that split."
            )
        else:
            yield (
                "One cluster describes these data best: they show no separate groups. The "
                f"descriptive model has {size} types, which slice one continuum."
            )
    elif others:
        yield "One cluster describes these data best: they show no separate groups."


def _other_counts(chosen: Trial, others: list[Trial]) -> Iterator[str]:
    full = sorted((trial for trial in others if trial.is_full), key=lambda trial: -trial.score)
    if higher := [t for t in full if t.score > chosen.score + TIE]:
        yield (
            f"The strongest rival, {_clusters(higher[0].n_clusters)}, scores "
            f"{higher[0].score - chosen.score:.1f} higher, but these are not separate groups: one "
            "skewed or heavy-tailed population accounts as well for two of them."
        )
    if rest := full[len(higher) :]:
        gap = chosen.score - rest[0].score
        grade = next((name for least, name in _GRADES if gap >= least), None)
        verdict = f", which is {grade} evidence" if grade else ", too little to tell them apart"
        if not rest[0].is_separate:
            verdict += "; nor are those separate groups"
        elif chosen.n_clusters == 1 and gap < PLAUSIBLE:
            verdict = ": one cluster with supple individuals can imitate a split that well"
        yield (
            f"The runner-up, {_clusters(rest[0].n_clusters)}, scores {abs(gap):.1f} "
            f"{'lower' if gap >= 0 else 'higher'}{verdict}."
        )
    if empty := sorted({t.n_clusters for t in others} - {t.n_clusters for t in full}):
        yield f"With {listed(empty, 'or')} clusters, the best fit leaves at least one empty."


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
    settings = [trials.fitter.open(model._asdict()) for model in structure.observation_models]
    yield from outcome_sentences(chosen.cohort.schema, settings)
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
