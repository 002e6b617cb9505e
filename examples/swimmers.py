"""Cluster the swimmers in a file and forecast new ones: python examples/swimmers.py PATH

The file has the columns ID, Input (age) and Output (time). If it has a column Role (train,
observed or target) that split is used; otherwise 40% of the swimmers have their last 40% forecast.
"""

import argparse

import numpy as np
import pandas as pd

import magmaclust_torch as mc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
frame = pd.read_csv(parser.parse_args().path)
if "Role" not in frame:
    is_new = frame.groupby("ID").ngroup() % 5 < 2
    is_late = frame.groupby("ID")["Input"].rank(method="first", pct=True) > 0.6
    frame["Role"] = np.where(is_new, np.where(is_late, "target", "observed"), "train")
training, observed, targets = (
    frame[frame["Role"] == role] for role in ("train", "observed", "target")
)

model = mc.MagmaClust(n_clusters=3).fit(training)
print(model.summary())

prediction = model.predict(observed, targets)
print(f"\n{prediction.to_frame().head().round(2)}\n")
print(mc.evaluate(prediction, targets).mean().round(3).to_string())
