"""What each move out of local optima is worth: default fits of real cohorts, each without one.

A move that never won in a fit cannot change it, so only the others are fitted again.
"""

import warnings
from unittest.mock import patch

import common
import numpy as np
import optima

import magmaclust_torch as mc
from magmaclust_torch.fitting import moves


def losses(case: tuple) -> list[float]:
    """Return the nats that the fit loses without each move."""
    warnings.simplefilter("ignore")
    (frame, count), winners, tried, climb = case, set(), [], moves._climb  # noqa: SLF001

    def noting(*arguments: object) -> bool:
        winners.update(tried[-1:] * (won := climb(*arguments)))
        return won

    def bound(listed: dict) -> float:
        with patch.object(moves, "MOVES", listed):
            return optima.bound(mc.MagmaClust(count).fit(frame))

    watched = {n: lambda fit, n=n, m=m: tried.append(n) or m(fit) for n, m in moves.MOVES.items()}
    with patch.object(moves, "_climb", noting):
        whole = bound(watched)
    others = {name: {n: m for n, m in moves.MOVES.items() if n != name} for name in winners}
    return [whole - bound(others[name]) if name in winners else 0.0 for name in moves.MOVES]


def main() -> None:
    args = common.parser(__doc__).parse_args()
    frames = optima.cohorts(args.data).values()
    table = common.over(losses, [(frame, count) for frame in frames for count in (1, 2, 3, 4, 5)])
    common.header("without", f"of {len(table)} fits, over 2 nats worse", "better", "largest loss")
    for name, column in zip(moves.MOVES, table.T, strict=True):
        common.line(f"`{name}`", np.sum(column > 2), np.sum(column < -2), f"{column.max():.0f}")


if __name__ == "__main__":
    main()
