"""A fitted model as the prior of an ordinary GPyTorch GP, and of Bayesian optimisation in BoTorch.

Earlier tasks teach what a new one's curve will be like, so that two points already say where its
maximum is. It needs `pip install botorch`.
"""

import gpytorch
import numpy as np
import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.gpytorch import GPyTorchModel

import magmaclust_torch as mc


class NewTask(gpytorch.models.ExactGP):
    """One cluster's mean process, with its uncertainty, plus an individual's own process."""

    def __init__(self, model: mc.MagmaClust, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y, model.likelihood)
        self.model, self.cluster = model, 0

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        means = [
            self.model.mean_processes(rows)[self.cluster] for rows in x.view(-1, *x.shape[-2:])
        ]
        mean = torch.stack([law.mean for law in means]).view(x.shape[:-1])
        shared = torch.stack([law.covariance_matrix for law in means]).view(*x.shape[:-1], -1)
        return gpytorch.distributions.MultivariateNormal(
            mean, self.model.individual_kernel(x) + shared
        )


class NewTaskForBoTorch(NewTask, GPyTorchModel):
    _num_outputs = 1


def task(x: np.ndarray, shift: float) -> np.ndarray:
    return np.sin(x - shift) * x / 3 - 0.1 * (x - 6) ** 2


def main() -> None:
    rng = np.random.default_rng(0)
    x, shifts = rng.uniform(0, 10, (20, 12)), rng.normal(0, 0.4, (20, 1))
    y = task(x, shifts) + rng.normal(0, 0.05, x.shape)
    earlier = pd.DataFrame(
        {"ID": np.arange(20).repeat(12), "Input": x.ravel(), "Output": y.ravel()}
    )
    model = mc.MagmaClust(1).fit(earlier).requires_grad_(False)

    tried = torch.tensor([[2.0], [5.0]], dtype=torch.float64)
    found = torch.from_numpy(task(tried.numpy()[:, 0], 0.5))
    grid = torch.linspace(0, 10, 51, dtype=torch.float64)[:, None]
    theirs = NewTask(model, tried, found).eval()(grid).mean
    observed = pd.DataFrame({"ID": "new", "Input": tried[:, 0], "Output": found})
    gap = (theirs - model.predict(observed, grid).mean).abs().max()
    print(f"GPyTorch's forecast differs from the model's own by at most {gap:.0e}.")

    improvement = LogExpectedImprovement(NewTaskForBoTorch(model, tried, found).eval(), found.max())
    chosen, best = grid[improvement(grid[:, None]).argmax()], grid[task(grid.numpy(), 0.5).argmax()]
    print(f"BoTorch would try {chosen.item():.1f} next. The maximum is at {best.item():.1f}.")


if __name__ == "__main__":
    main()
