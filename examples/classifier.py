"""A classifier on the layer's posterior, whose loss also trains the kernels.

    python examples/classifier.py [DATA.parquet LABELS.csv]

The table has the columns ID, Input, Measure and Output, and the labels have ID and a column of 0
and 1. Without files, records are simulated in which a falling first output means a label of 1.
"""

import sys

import pandas as pd
import torch
from sklearn.metrics import roc_auc_score

import magmaclust_torch as mc

torch.manual_seed(0)
if len(sys.argv) == 3:
    cohort = mc.Cohort.from_frame(pd.read_parquet(sys.argv[1]), output_id="Measure")
    label = pd.read_csv(sys.argv[2], index_col="ID").iloc[:, 0][cohort.ids].to_numpy()
    batch, label = cohort.to_batch(), torch.tensor(label).float()
else:
    x, (level, slope) = 48 * torch.rand(400, 12), torch.randn(2, 400, 1, 1)
    y = (
        level
        + slope * torch.tensor([1.0, 0.7, 0]) * x[..., None] / 24
        + 0.3 * torch.randn(400, 12, 3)
    )
    batch = mc.Batch.from_grid(x, y.exp(), torch.rand(400, 12, 3) < 0.4)
    label = torch.bernoulli((-3 * slope.flatten()).sigmoid())

n_outputs, (new, known) = (
    int(batch.output_id.max()) + 1,
    torch.randperm(len(batch)).tensor_split([len(batch) // 4]),
)
layer = mc.MagmaClustLayer(
    1, 4, n_outputs=n_outputs, individual_kernel="multiscale", transform="quantile"
)
layer.initialize(batch[known])
at = torch.linspace(0, batch.x[batch.mask].max(), 3).repeat(n_outputs)
output_id, head = torch.arange(n_outputs).repeat_interleave(3), torch.nn.Linear(3 * n_outputs, 1)


def logits(posterior):
    return head(posterior.latent(at, output_id)[0][:, 0])[:, 0]


optimizer = torch.optim.Adam([*layer.parameters(), *head.parameters()], lr=0.03)
for _ in range(150):
    rows = known[torch.randperm(len(known))[:16]]
    posterior = layer(batch[rows].packed())
    loss = torch.nn.functional.binary_cross_entropy_with_logits(logits(posterior), label[rows])
    optimizer.zero_grad()
    (loss - layer.elbo(posterior, len(known)) / batch.mask[known].sum()).backward()
    optimizer.step()
    layer.e_step(posterior, len(known))

with torch.no_grad():
    scores = torch.cat([logits(layer(batch[rows].packed())) for rows in new.split(16)])
print(f"AUROC {roc_auc_score(label[new], scores):.3f}")
