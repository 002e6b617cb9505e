"""The clusters of the intensive-care records, against deaths that the fit has not seen.

New patients are classified by the saved model, and by fits to two separate quarters of the
training patients, which show how much of the finding would return.
"""

import argparse
import warnings

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "deaths", "model"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    data, died = pd.read_parquet(arguments.data), pd.read_csv(arguments.deaths, index_col="ID")
    outputs, is_training = sorted(data["Measure"].unique()), data["Role"] == "train"

    def cohort(rows):
        return mc.Cohort.from_frame(rows.drop(columns="Role"), output_id="Measure", outputs=outputs)

    def describe(name, model):
        labels = model.memberships(new).idxmax(axis=1)
        table = died["Died"][labels.index].groupby(labels).agg(["size", "mean"])
        print(name, model.summary().split("\n\n")[0], table.round(3), sep="\n", flush=True)
        return labels

    new, training = cohort(data[~is_training]), data[is_training]
    first = describe("All training patients", mc.load(arguments.model))
    for quarter in (0, 1):
        options = {"individual_kernel": "multiscale", "transform": "quantile"}
        model = mc.MagmaClust(3, effects="age + male + unit", **options)
        model.fit(cohort(training[pd.factorize(training["ID"])[0] % 4 == quarter]))
        labels = describe(f"Quarter {quarter}", model)
        print(f"ARI with the first: {adjusted_rand_score(first, labels):.2f}", flush=True)


if __name__ == "__main__":
    main()
