import numpy as np
import torch

import magmaclust_torch as mc

from ..support import long_frame


def waves(seed=0, size=300, shares=(0.6, 0.35, 0.05), grid=True):
    """Return padded x and y (size, 8), and each individual's cluster."""
    rng = np.random.default_rng(seed)
    k = rng.choice(len(shares), (size, 1), p=shares)
    x = rng.random((size, 40)).argsort(1)[:, :8] / 4 if grid else rng.uniform(0, 10, (size, 8))
    x = np.sort(x)
    y = 3 * np.sin(x / 2 + 2 * k) + rng.normal(0, 0.5, (size, 1)) + rng.normal(0, 0.2, x.shape)
    return torch.tensor(x), torch.tensor(y), torch.tensor(k[:, 0])


def frame_of(x, y, *_):
    return long_frame(x.numpy(), y.numpy())


def padded(x, y, ids=None):
    return mc.Cohort.from_padded(x, y, torch.ones(y.shape, dtype=torch.bool), ids)


def loss(model, frame):
    return -float(model.log_prob(frame).detach().sum()) / len(frame)


def values(model):
    return {name: value.clone() for name, value in model.state_dict().items()}


def unchanged(model, before):
    return all(torch.equal(before[name], value) for name, value in model.state_dict().items())


class Network(torch.nn.Module):
    """An encoder that warps time, a gate on the first value, and the model."""

    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = torch.nn.Linear(1, 1, bias=False).double()
        self.gate = torch.nn.Linear(1, 2).double()
        self.head = mc.MagmaClust(2, **options)

    def read(self, x, y, ids=None):
        warped = x + self.encoder(x[..., None].sin())[..., 0] / 10
        return padded(warped, y, ids), self.gate(y[:, :1])

    def forward(self, x, y, ids=None, n_total=None):
        batch = self.read(x, y, ids)
        return -self.head.e_step(*batch, n_total=n_total).elbo(*batch, n_total=n_total)
