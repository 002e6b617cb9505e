"""Hold a change of the algebra to the bounds, gradients, forecasts and times of another checkout.

Run it there with `--record FOLDER`, and then here with `--against FOLDER`. There is one case for
each way through a cohort. Recording fits and saves a model; comparing loads that model.
"""

import warnings
from pathlib import Path

import common
import numpy as np
import torch
from operations import count_operations

import magmaclust_torch as mc


def cohort(size=60, points=10, grid=None):
    frame = mc.simulate(size, 3, points, seed=1, grid_size=grid)
    end = frame.groupby("ID")["Input"].transform("max")
    return frame.assign(age=frame["ID"] % 7, Time=end + frame["ID"] % 3, Event=frame["ID"] % 2)


CASES = {
    "shared grid": ({"size": 300, "points": 20, "grid": 20}, {}),
    "gridded": ({"size": 600, "points": 12, "grid": 40}, {}),
    "projected": ({"size": 600}, {}),
    "factored": ({}, {"mean_kernel": "matern32", "inducing": 150}),
    "long series": ({"size": 9, "points": 400}, {"individual_kernel": "matern32 + trend"}),
    "sites": ({}, {"likelihood": "student"}),
    "censored": ({}, {"limits": (None, 30), "transform": "learnt"}),
    "scales": ({}, {"individual_scale": True, "likelihood": "student"}),
    "by cluster": ({}, {"individual_params": "cluster", "individual_kernel": "shapes + rq"}),
    "by individual": ({}, {"individual_params": "individual"}),
    "covariates": ({}, {"effects": "age", "membership": "age"}),
    "events": ({}, {"event": mc.Event("Time", "Event", effects="age")}),
}


def results(model, frame):
    bound = model.elbo(frame)
    gradients = torch.autograd.grad(bound, list(model.parameters()), materialize_grads=True)
    forecast = model.predict(frame[frame["ID"] <= 5], [2.0, 7.0])
    gradient = torch.cat([part.flatten() for part in gradients])
    return [bound.detach(), gradient, forecast.mean, forecast.variance]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--record", type=Path)
    parser.add_argument("--against", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    common.header("case", "fit, s", "its operations", "its bound", "largest gaps")
    for name, (shape, options) in CASES.items():
        frame, path = cohort(**shape), (args.record or args.against) / name
        frame["Output"] = frame["Output"].clip(upper=30 if "limits" in options else None)

        def fit(frame=frame, options=options):
            return mc.MagmaClust(3, **options).fit(frame, n_init=1, max_iter=5, progress=False)

        operations, (seconds, model) = count_operations(fit), common.timed(fit)
        figures = np.array([seconds, operations, model.history["elbo"].iloc[-1]])
        if args.record:
            model.save(path.with_suffix(".model"))
            torch.save([figures.tolist(), results(model, frame)], path)
        before, theirs = torch.load(path)
        ours = results(mc.load(path.with_suffix(".model")), frame)
        gaps = (
            (a - b).abs().max() / (1 + b.abs().max()) for a, b in zip(ours, theirs, strict=True)
        )
        pairs = (f"{old:.6g} to {new:.6g}" for old, new in zip(before, figures, strict=True))
        common.line(name, *pairs, " ".join(f"{gap:.0e}" for gap in gaps))


if __name__ == "__main__":
    main()
