"""A network that warps time, trained jointly with the layer.

The series change fast at first and slowly later, which no single lengthscale can describe.
"""

import torch
from torch import nn

import magmaclust_torch as mc

torch.manual_seed(0)
x = 10 * torch.rand(120, 14) ** 2
clock = torch.log(0.1 + x)
waves = (clock[..., None] * torch.tensor([0.7, 1.4, 2.1]) + 6 * torch.rand(120, 1, 3)).sin()
y = 3 * torch.cos(2 * clock) * (torch.arange(120)[:, None] % 2) + 0.1 * torch.randn(120, 14)
y = y + (torch.randn(120, 1, 3) * waves).sum(-1) / 2


class Warp(nn.Module):
    """An increasing map into [0, 1], so that the inputs cannot leave the inducing points behind."""

    def __init__(self) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(torch.linspace(-3, 2, 8))
        self.logits = nn.Parameter(torch.zeros(8))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.tanh(x[..., None] * self.log_rates.exp()) @ self.logits.softmax(0)


for name, encoder, end in (("plain time", nn.Identity(), 10), ("warped time", Warp(), 1)):
    layer = mc.MagmaClustLayer(2, inducing=torch.linspace(0, end, 30))
    layer.initialize(mc.Batch(encoder(x[:80]), y[:80], x[:80] >= 0))
    optimizer = torch.optim.Adam([*encoder.parameters(), *layer.parameters()], lr=0.1)
    for _ in range(100):
        posterior = layer(mc.Batch(encoder(x[:80]), y[:80], x[:80] >= 0))
        optimizer.zero_grad()
        (-layer.elbo(posterior, n_total=80)).backward()
        optimizer.step()
        layer.e_step(posterior, n_total=80)
    new = mc.Batch(encoder(x[80:]), y[80:], x[80:] >= 0)
    forecast = layer(new[:, 4:]).predict(new.x[:, :4])
    print(f"{name}: held-out NLPD {-forecast.log_prob(new.y[:, :4]).mean():.3f}")
