"""`select_n_clusters` on real cohorts with known groups: its time, its choice and its table."""

import warnings

import common
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("cohorts", nargs="*", help="by default all")
    args = parser.parse_args()
    folder = args.data / "groups"
    warnings.simplefilter("ignore")
    common.header("cohort", "seconds", "clusters", "ARI", "largest fall", "rows not converged")
    for name in args.cohorts or sorted({path.stem for path in folder.glob("*.csv")} - {"peers"}):
        frame = pd.read_csv(folder / f"{name}.csv")
        groups, data = frame.groupby("ID")["Group"].first(), frame.drop(columns="Group")
        seconds, chosen = common.timed(
            lambda data=data: mc.select_n_clusters(data, device=args.device)
        )
        agreement = adjusted_rand_score(groups, chosen.best.memberships().idxmax(axis=1))
        fall, unfinished = -chosen.table["vbic"].diff().min(), (~chosen.table["converged"]).sum()
        cells = f"{seconds:.1f}", chosen.best.n_clusters, f"{agreement:.2f}", f"{fall:.1f}"
        common.line(name, *cells, unfinished)


if __name__ == "__main__":
    main()
