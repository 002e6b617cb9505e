"""The options of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

from .._checks import is_count, read_seed
from .m_step import OptimizerFactory


@dataclass(frozen=True)
class Settings:
    """The options of `fit` that decide its result."""

    tol: float = 1e-4
    n_init: int | str = "auto"
    seed: int = 0
    optimizer: OptimizerFactory | None = None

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

    def describe(self) -> tuple[Any, ...]:
        """Return plain values by which two runs can be compared."""
        return self.tol, self.n_init, self.seed, self.optimizer is None
