"""A network that warps time, trained jointly with the model.

The series change fast at first and slowly later, which no single lengthscale can describe.
"""

import torch
from torch import nn

import magmaclust_torch as mc

torch.manual_seed(0)
ids = torch.arange(120).repeat_interleave(14)
x = 10 * torch.rand(len(ids), 1) ** 2
clock = torch.log(0.1 + x[:, 0])
own = (
    torch.randn(120, 3)[ids]
    * torch.sin(clock[:, None] * torch.tensor([0.7, 1.4, 2.1]) + 6 * torch.rand(120, 3)[ids])
).sum(1)
y = 3 * torch.cos(2 * clock) * (ids % 2) + own / 2 + 0.1 * torch.randn(len(ids))
is_training, is_target = ids < 80, (ids >= 80) & (torch.arange(len(ids)) % 3 == 0)


class Warp(nn.Module):
    """An increasing function: a sum of steps of many widths, with positive weights."""

    def __init__(self) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(torch.linspace(-3, 2, 8))
        self.logits = nn.Parameter(torch.zeros(8))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.tanh(x * self.log_rates.exp()) @ self.logits.softmax(0)


def cohort(encoder: nn.Module, rows: torch.Tensor) -> mc.Cohort:
    return mc.Cohort.from_tensors(encoder(x[rows]), y[rows], ids[rows])


encoder = Warp()
model = mc.MagmaClust(2).prepare(cohort(encoder, is_training))
optimizer = torch.optim.Adam([*encoder.parameters(), *model.parameters()], lr=0.1)
for _ in range(100):
    training = cohort(encoder, is_training)
    model.e_step(training)
    optimizer.zero_grad()
    (-model.elbo(training)).backward()
    optimizer.step()

plain = mc.MagmaClust(2).fit(cohort(nn.Identity(), is_training))
for name, fitted, clock_of in (
    ("plain time", plain, nn.Identity()),
    ("warped time", model, encoder),
):
    observed, targets = cohort(clock_of, ~is_training & ~is_target), cohort(clock_of, is_target)
    scores = mc.evaluate(fitted.predict(observed, targets), targets).mean()
    print(f"{name}: held-out NLPD {scores['nlpd']:.3f}, MSE {scores['mse']:.3f}")
