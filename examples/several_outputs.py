"""Weight and height together: a child's weights say how tall it has grown."""

import numpy as np
import pandas as pd

import magmaclust_torch as mc

rng = np.random.default_rng(0)
age = np.arange(2.0, 12)
along = np.exp(-((age[:, None] - age) ** 2) / 18) + 0.01 * np.eye(10)
own = rng.multivariate_normal(np.zeros(20), np.kron([[1, 0.9], [0.9, 1]], along), 200)
frame = pd.DataFrame(
    {
        "ID": np.repeat(np.arange(200), 10),
        "age": np.tile(age, 200),
        "weight": (7 + 2.6 * age + 2 * own[:, :10]).ravel(),
        "height": (76 + 6.3 * age + 5 * own[:, 10:]).ravel(),
    }
)
training, new = frame[frame["ID"] < 100], frame[frame["ID"] >= 100]
observed = new.assign(height=new["height"].where(new["age"] == 2))  # Measured once, weighed yearly.
targets = new.loc[new["age"] > 2, ["ID", "age", "height"]]

for name, outputs in (("height alone", ["height"]), ("with weight", ["height", "weight"])):
    model = mc.MagmaClust(1).fit(mc.Cohort.from_frame(training, inputs="age", output=outputs))
    prediction = model.predict(observed.dropna(subset=outputs, how="all"), targets)
    scores = mc.evaluate(prediction, targets).mean()
    print(f"{name}: held-out NLPD {scores['nlpd']:.3f}, MSE {scores['mse']:.3f}")
print(
    model.hyperparameters()
    .query("parameter.str.startswith('correlation')")
    .to_string(index=False, columns=["process", "parameter", "value"])
)
