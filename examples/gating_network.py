"""A gating network predicts the cluster from covariates, before the series can tell."""

import torch

import magmaclust_torch as mc

torch.manual_seed(0)
covariates = torch.stack(
    [torch.randint(2, (300,)).float(), torch.randn(300)], dim=1
)  # Treated, age.
responds = torch.rand(300) < torch.sigmoid(covariates @ torch.tensor([5.0, -2.0]) - 2.5)
ids, week = torch.arange(300).repeat_interleave(8), torch.arange(8.0).repeat(300)
y = torch.randn(300)[ids] - responds[ids] * (week - 2).relu() + 0.3 * torch.randn(len(ids))
training, observed, targets = (
    mc.Cohort.from_tensors(week[rows], y[rows], ids[rows])
    for rows in (ids < 200, (ids >= 200) & (week < 3), (ids >= 200) & (week >= 3))
)


def report(name: str, log_weights: torch.Tensor | None) -> None:
    scores = mc.evaluate(model.predict(observed, targets, log_weights=log_weights), targets).mean()
    print(f"{name}: held-out NLPD {scores['nlpd']:.3f}, MSE {scores['mse']:.3f}")


model = mc.MagmaClust(2).fit(training)
report("shared proportions", None)

gate = torch.nn.Linear(2, 2)
optimizer = torch.optim.Adam(
    [{"params": gate.parameters(), "lr": 0.2}, {"params": model.parameters(), "lr": 0.01}]
)
for _ in range(60):
    log_weights = gate(covariates[:200])  # A row for each individual, in the order of their IDs.
    model.e_step(training, log_weights)
    optimizer.zero_grad()
    (-model.elbo(training, log_weights)).backward()
    optimizer.step()
report("gating network", gate(covariates[200:]))
