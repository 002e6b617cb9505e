"""A gating network predicts the cluster from covariates, before the series can tell."""

import torch

import magmaclust_torch as mc

torch.manual_seed(0)
treated, age = torch.randint(2, (300,)).float(), torch.randn(300)
covariates, responds = (
    torch.stack([treated, age], 1),
    torch.rand(300) < (5 * treated - 2 * age - 2.5).sigmoid(),
)
week = torch.arange(8.0).expand(300, 8)
y = torch.randn(300, 1) - responds[:, None] * (week - 2).relu() + 0.3 * torch.randn(300, 8)
everybody = mc.Batch(week, y, week >= 0)
training, observed = everybody[:200], everybody[200:, :3]

for name, gate in (("shared proportions", None), ("gating network", torch.nn.Linear(2, 2))):
    layer = mc.MagmaClustLayer(2, inducing=torch.arange(8.0)).initialize(training)
    optimizer = torch.optim.Adam(
        [*layer.parameters(), *(gate.parameters() if gate else ())], lr=0.1
    )
    for _ in range(100):
        posterior = layer(training, gate and gate(covariates[:200]))
        optimizer.zero_grad()
        (-layer.elbo(posterior, n_total=200)).backward()
        optimizer.step()
        layer.e_step(posterior, n_total=200)
    forecast = layer(observed, gate and gate(covariates[200:])).predict(torch.arange(3.0, 8))
    print(f"{name}: held-out NLPD {-forecast.log_prob(y[200:, 3:]).mean():.3f}")
