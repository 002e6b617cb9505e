import torch

import magmaclust_torch as mc

LIKELIHOODS = ["gaussian", "student", "poisson"]
AT = torch.tensor([0.5, 4.0, 11.0], dtype=torch.float64)


def batch_of(size=12, length=6, seed=0, likelihood="gaussian", n_outputs=1):
    """Two kinds of curve, with rows of several lengths."""
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.rand(2, size, length, generator=generator, dtype=torch.float64)
    x, kind = 10 * x, torch.arange(size)[:, None] % 2
    y = 1.5 + (2 * kind - 1) * (x / 2).sin() + noise.flip(1)[:, :1] + 0.4 * noise
    if likelihood == "poisson":
        y = torch.poisson(y.exp(), generator)
    mask = torch.arange(length) < length - torch.arange(size)[:, None] % 3
    outputs = torch.arange(size * length).view(size, length) % n_outputs
    return mc.Batch(x, y + outputs, mask, outputs if n_outputs > 1 else None)


def layer_of(likelihood="gaussian", dtype=torch.float64, **options):
    layer = mc.MagmaClustLayer(2, 6, likelihood=likelihood, dtype=dtype, **options)
    return layer.initialize(batch_of(24, 6, 1, likelihood, options.get("n_outputs", 1)))


class Head(torch.nn.Module):
    """All that a posterior gives, from plain tensors."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, y, mask, at):
        posterior = self.layer(mc.Batch(x, y, mask))
        law = posterior.predict(at)
        scores = posterior.memberships, posterior.log_prob, self.layer.elbo(posterior, 100)
        return law.mean, law.variance, law.log_prob(torch.ones_like(law.mean)), *scores


def step(layer, batch, **options):
    posterior = layer(batch)
    loss = -layer.elbo(posterior, 100)
    loss.backward()
    layer.e_step(posterior, 100, **options)
    return loss.detach()
