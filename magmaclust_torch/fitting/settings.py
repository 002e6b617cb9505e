"""The options of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from ..runtime.checks import is_count, read_seed
from ..runtime.ranks import Ranks
from .m_step import OptimizerFactory

AUTO_STARTS = 3  # The first, and one on each of two views of the curves.


@dataclass(frozen=True)
class Settings:
    """The options of `fit` that decide its result."""

    tol: float = 1e-4
    n_init: int | Literal["auto"] = "auto"
    seed: int = 0
    optimizer: OptimizerFactory | None = None
    moves: tuple[str, ...] | None = None
    """The names of the only moves to try; a search leaves the others to its finalists."""

    @classmethod
    def checked(
        cls, tol: Any = tol, n_init: Any = n_init, seed: Any = seed, optimizer: Any = None
    ) -> Settings:
        """Return the settings for a user's arguments."""
        if not isinstance(tol, Real) or not float(tol) >= 0:
            raise ValueError(f"`tol` must be a number of at least 0, such as 1e-4, not {tol!r}.")
        if not is_count(n_init) and n_init != "auto":
            raise ValueError(
                f'`n_init` must be "auto" or a whole number of at least 1, not {n_init!r}.'
            )
        return cls(
            float(tol), n_init if n_init == "auto" else int(n_init), read_seed(seed), optimizer
        )

    @property
    def n_starts(self) -> int:
        return AUTO_STARTS if isinstance(self.n_init, str) else self.n_init

    def agreed(self, ranks: Ranks, *options: Any) -> Settings:
        """Take the first rank's seed, and check that all ranks will take the same steps."""
        settings = replace(self, seed=int(ranks.first(self.seed)))
        if not ranks.agree(settings.describe(), *options):
            raise ValueError(
                "The ranks disagree. Give each the same model, options, inputs and outputs, and "
                "`init` on all or on none."
            )
        return settings

    def describe(self) -> tuple[Any, ...]:
        """Return plain values by which two runs can be compared."""
        return self.tol, self.n_init, self.seed, self.optimizer is None
