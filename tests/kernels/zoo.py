"""Kernels that users bring."""

import torch
from gpytorch import kernels as k

import magmaclust_torch as mc


class Cauchy(k.Kernel):
    """A user's kernel that follows GPyTorch's conventions."""

    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        return 1 / (
            1
            + self.covar_dist(
                x1 / self.lengthscale, x2 / self.lengthscale, diag=diag, square_dist=True
            )
        )


class Unbatched(k.Kernel):
    """A user's kernel that knows nothing of `batch_shape`, or of `diag`."""

    def __init__(self):
        super().__init__()
        self.log_width = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, x1, x2, **params):
        return torch.exp(
            -(x1[..., :, None, :] - x2[..., None, :, :]).square().sum(-1) / self.log_width.exp()
        )


class Deep(k.Kernel):
    def __init__(self, network=None):
        super().__init__()
        self.network = network or torch.nn.Sequential(
            torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)
        )
        self.base = k.ScaleKernel(k.RBFKernel())

    def forward(self, x1, x2, diag=False, **params):
        return self.base(self.network(x1), self.network(x2), diag=diag)


def scaled(make):
    return lambda: k.ScaleKernel(make())


# All take two inputs.
ZOO = {
    "rbf": k.RBFKernel,
    "matern": scaled(lambda: k.MaternKernel(0.5)),
    "rq": scaled(k.RQKernel),
    "periodic": scaled(k.PeriodicKernel),
    "linear": k.LinearKernel,
    "polynomial": scaled(lambda: k.PolynomialKernel(2)),
    "spectral": lambda: k.SpectralMixtureKernel(2, ard_num_dims=2),
    "sum": lambda: k.ScaleKernel(k.RBFKernel()) + k.ScaleKernel(k.MaternKernel(1.5)),
    "product": scaled(lambda: k.LinearKernel() * k.RBFKernel()),
    "ard": scaled(lambda: k.MaternKernel(ard_num_dims=2)),
    "active": lambda: k.ScaleKernel(k.RBFKernel(active_dims=[0])) + k.LinearKernel(active_dims=[1]),
    "subclass": scaled(Cauchy),
    "unbatched": scaled(Unbatched),
    "deep": Deep,
    "shapes": lambda: mc.ShapesKernel(1, num_dims=2),
    "varying": lambda: mc.VaryingScaleKernel(k.ScaleKernel(k.RBFKernel()), num_dims=2),
}
