"""The terms that give each individual's clusters their probabilities, before any measurement."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor


class MembershipTerm(Protocol):
    @property
    def is_constraint(self) -> bool:
        """A constraint rules clusters out, and is no part of the bound.

        The other terms are normalised together, and take the place of the proportions.
        """

    def log_prob(self) -> Tensor:
        """Return (M, K), up to a constant for each individual."""


class LogWeights(NamedTuple):
    """The user's own (M, K), such as a network's output."""

    values: Tensor
    is_constraint: bool = False

    def log_prob(self) -> Tensor:
        return self.values


class Logit(NamedTuple):
    """A multinomial logit on the columns `traits` (M, 1 + q)."""

    covariates: Any
    traits: Tensor
    is_constraint: bool = False

    def log_prob(self) -> Tensor:
        return self.covariates.log_odds(self.traits)


class KnownLabels(NamedTuple):
    """The clusters (M,) of those for whom they are known, and -1 for the others."""

    known: Tensor
    n_clusters: int
    is_constraint: bool = True

    def log_prob(self) -> Tensor:
        known = self.known[:, None]
        is_allowed = (known == torch.arange(self.n_clusters, device=known.device)) | (known < 0)
        return is_allowed.double().log()


def membership_terms(
    processes: Any, traits: Tensor | None, known: Tensor | None, log_weights: Tensor | None
) -> list[MembershipTerm]:
    """Return the terms that apply at present; while a start is sought, covariates have none."""
    terms: list[MembershipTerm] = [] if log_weights is None else [LogWeights(log_weights)]
    if traits is not None and not processes.covariates.tied:
        terms.append(Logit(processes.covariates, traits))
    if known is not None and not processes.covariates.tied:
        terms.append(KnownLabels(known.to(processes.device), processes.n_clusters))
    return terms


def log_prior(terms: Sequence[MembershipTerm]) -> Tensor | None:
    """Return (M, K) the log probabilities in the bound, or None if they are the proportions."""
    scores = [term.log_prob() for term in terms if not term.is_constraint]
    return sum(scores[1:], scores[0]).log_softmax(1) if scores else None


def add_up(terms: Sequence[MembershipTerm], proportions: Tensor) -> Tensor:
    """Return (1 or M, K) the log weights of the clusters, under any constraints."""
    prior = proportions.log()[None] if (scores := log_prior(terms)) is None else scores
    return sum((term.log_prob() for term in terms if term.is_constraint), prior)
