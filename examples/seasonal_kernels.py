"""Composed kernels: a yearly cycle lets the forecast run past the last month ever seen."""

import numpy as np
import pandas as pd
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import magmaclust_torch as mc

rng = np.random.default_rng(0)
ids = np.repeat(np.arange(80), 24)
month = rng.uniform(0, 48, len(ids))
season = 3 * np.sin(2 * np.pi * month / 12 + np.pi * (ids % 2))  # Two hemispheres.
level = rng.normal(size=80)[ids] + month / 24 + season + rng.normal(0, 0.3, len(ids))
frame = pd.DataFrame({"ID": ids, "Input": month, "Output": level})
past, future = frame[month < 36], frame[(month >= 36) & (ids >= 60)]
training, observed = past[past["ID"] < 60], past[past["ID"] >= 60]

yearly = PeriodicKernel()
yearly.period_length = 12  # Months, like the data.
yearly.raw_period_length.requires_grad_(False)
models = {
    "default": mc.MagmaClust(2),
    "composed": mc.MagmaClust(
        2, ScaleKernel(RBFKernel()) + ScaleKernel(yearly), ScaleKernel(MaternKernel(1.5))
    ),
}
for name, model in models.items():
    scores = mc.evaluate(model.fit(training).predict(observed, future), future).mean()
    print(f"{name}: held-out NLPD {scores['nlpd']:.3f}, MSE {scores['mse']:.3f}")
