"""Fit ten kinds of outcome, and draw each: python examples/outcomes.py [PICTURE]"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import magmaclust_torch as mc

rng = np.random.default_rng(0)
ids, time = np.repeat(np.arange(60), 10), np.sort(rng.uniform(0, 10, (60, 10))).ravel()
latent = np.where(ids % 2, 0.3 * time - 1.2, np.cos(time / 2.5)) + rng.normal(0, 0.4, 60)[ids]
noisy = latent + rng.normal(0, 0.25, len(ids))
wild = noisy + 8 * (rng.random(len(ids)) < 0.02)

CASES = {
    "Wild values": (wild, {"likelihood": "student"}),
    "Skewed costs": (100 * np.exp(noisy), {"transform": "log"}),
    "Amounts with zeros": (
        np.expm1(noisy + 0.3).clip(0),
        {"transform": "learnt", "limits": (0, None)},
    ),
    "A percentage": (100 * expit(1.5 * noisy), {"transform": "logit", "limits": (0, 100)}),
    "A score with a ceiling": ((27 + 4 * noisy).round().clip(0, 30), {"limits": (0, 30)}),
    "Flagged as below 0.5": (np.exp(noisy).clip(0.5), {"transform": "log"}),
    "Counts": (rng.poisson(np.exp(latent + 0.5)), {"likelihood": "poisson"}),
    "Counts that jump about": (
        rng.poisson(np.exp(latent + 1) * rng.gamma(2, 0.5, len(ids))),
        {"likelihood": "negative_binomial"},
    ),
    "Yes or no": (rng.binomial(1, expit(2 * latent)), {"likelihood": "bernoulli"}),
    "Ordered levels": (1 + np.searchsorted([-1, -0.3, 0.5, 1.2], noisy), {"likelihood": "ordinal"}),
}

figure = Figure(figsize=(16, 13), layout="constrained")
for place, (title, (values, options)) in zip(
    figure.subfigures(5, 2).flat, CASES.items(), strict=True
):
    flags = np.where(values == 0.5, "below", "") if title.startswith("Flagged") else ""
    frame = pd.DataFrame({"ID": ids, "Input": time, "Output": values, "Flag": flags})
    training, new = frame[frame["ID"] < 59], frame[frame["ID"] == 59]
    model = mc.MagmaClust(2, **options).fit(
        mc.Cohort.from_frame(training, censored="Flag"), n_init=1
    )
    # The interval of a yes-or-no answer says little, so that of its probability is drawn.
    forecast = model.predict(new[:6], np.linspace(0, 10, 80), noise=title != "Yes or no")

    place.suptitle(f"{title}: " + ", ".join(f"{name}={v!r}" for name, v in options.items()))
    left, right = place.subplots(1, 2, sharey=True)
    mc.plot.forecast(forecast, targets=new[6:], ax=right).set(title="", ylabel="")
    mc.plot.mean_processes(model, training, ax=left)
    print(title, forecast.to_frame()[["Lower", "Mean", "Upper"]].iloc[-1].round(2).to_dict())
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "outcomes.png", dpi=75)
