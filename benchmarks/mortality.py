"""Deaths in intensive care, from a small network on the layer's posterior.

    python benchmarks/mortality.py DATA.parquet DEATHS.csv

It trains on the rows whose `Role` is "train", and scores the other patients from all their rows. An
eighth of the training patients decides when to stop. The last line is the AUROC of the network
whose loss has also trained the layer.
"""

import argparse
import copy
import time
import warnings

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import nn

import magmaclust_torch as mc

BINS, POINTS, MEMBERS = 12, 5, 8
ROLES = ["ID", "Input", "Measure", "Output", "Role"]


def binned(data):
    """Take each output's median within twelve periods, since a cost grows with the cube of rows."""
    period = pd.cut(data["Input"], BINS, labels=False)
    table = data.groupby(["ID", "Measure", period.rename("period")], observed=True)
    return table.agg({"Input": "mean", "Output": "median"}).reset_index()[ROLES[:4]]


class Dense(nn.Module):
    """A batch of linear layers."""

    def __init__(self, shape, n_inputs, n_outputs, gain):
        super().__init__()
        self.weight = nn.Parameter(gain * torch.randn(*shape, n_inputs, n_outputs) / n_inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(*shape, 1, n_outputs))

    def forward(self, x):
        return x @ self.weight + self.bias


class Head(nn.Module):
    """Several small networks side by side. Each sums up every output's curve, and then all."""

    def __init__(self, n_outputs, n_features, n_covariates, width=10, hidden=48):
        super().__init__()
        self.by_output = Dense((MEMBERS, n_outputs), n_features, width, 0.8)
        self.hidden = Dense((MEMBERS,), n_outputs * width + n_covariates, hidden, 0.5)
        self.last = Dense((MEMBERS,), hidden, 1, 0.5)

    def forward(self, curves, covariates):
        """Map (B, D, features) and (B, c) to each member's logit (B, members)."""
        curves = curves.transpose(0, 1)
        summaries = self.by_output(curves + 0.3 * self.training * torch.randn_like(curves)).relu()
        kept = nn.functional.dropout(torch.ones_like(summaries[..., :1]), 0.25, self.training)
        both = [(summaries * kept).transpose(1, 2).flatten(2), covariates.expand(MEMBERS, -1, -1)]
        hidden = self.hidden(torch.cat(both, 2)).relu()
        # The odds of death start near one in six.
        return self.last(nn.functional.dropout(hidden, 0.3, self.training))[..., 0].T - 1.8


class Network(nn.Module):
    """The posterior mean and standard deviation of every output at a few times, into a `Head`."""

    def __init__(self, layer, span, n_outputs, n_covariates):
        super().__init__()
        self.layer, self.head = layer, Head(n_outputs, 2 * POINTS, n_covariates)
        self.at = torch.linspace(*span, 2 * POINTS)[1::2].repeat(n_outputs)
        self.output_id = torch.arange(n_outputs).repeat_interleave(POINTS)

    def curves(self, batch):
        """Return (B, D, features), from a few patients of like length at a time."""
        order, parts = batch.mask.sum(1).argsort(), []
        for rows in order.split(8):
            posterior = self.layer(batch[rows].packed())
            mean, variance = posterior.latent(self.at, self.output_id)
            both = torch.stack([mean[:, 0], 3 * variance[:, 0].sqrt() - 2], 2)
            parts.append(both.view(len(rows), -1, 2 * POINTS))
        return torch.cat(parts)[order.argsort()]

    def forward(self, batch, covariates):
        return self.head(self.curves(batch), covariates)


class Recurrent(nn.Module):
    """A GRU on values carried forward, with marks on those that were measured."""

    def __init__(self, n_inputs, n_covariates):
        super().__init__()
        self.gru, self.last = (
            nn.GRU(n_inputs, 64, batch_first=True),
            nn.Linear(64 + n_covariates, 1),
        )

    def forward(self, values, covariates):
        state = self.gru(nn.functional.dropout(values, 0.2, self.training))[1][0]
        return self.last(
            torch.cat([nn.functional.dropout(state, 0.3, self.training), covariates], 1)
        )


def carried_forward(data, ids, training):
    hours = data.assign(hour=pd.cut(data["Input"], 48, labels=False))
    table = hours.pivot_table("Output", ["ID", "hour"], "Measure", "median", observed=True)
    table = table.reindex(pd.MultiIndex.from_product([ids, range(48)]))
    known = table.loc[ids[training]]
    spread = (known.quantile(0.9) - known.quantile(0.1)).replace(0, 1) / 2.5
    values = ((table - known.median()) / spread).clip(-4, 4).groupby(level=0).ffill().fillna(0)
    return torch.tensor(np.c_[values, table.notna()], dtype=torch.float32).view(len(ids), 48, -1)


@torch.no_grad()
def logits(network, inputs, rows):
    return network.eval()(*(part[rows] for part in inputs)).mean(1)


def train(network, groups, inputs, died, rows, validation, epochs):
    """Keep the epoch with the least loss on the `validation` rows, and return that loss."""
    optimizer = torch.optim.AdamW(groups)
    loss_of = nn.functional.binary_cross_entropy_with_logits
    best = float("inf"), None
    for _ in range(epochs):
        network.train()
        for part in rows[torch.randperm(len(rows))].split(64):
            scores = network(*(values[part] for values in inputs))
            optimizer.zero_grad()
            loss_of(scores, died[part, None].expand_as(scores)).backward()
            optimizer.step()
        loss = float(loss_of(logits(network, inputs, validation), died[validation]))
        best = min(best, (loss, copy.deepcopy(network.state_dict())), key=lambda pair: pair[0])
    network.load_state_dict(best[1])
    return best[0]


def prepare(path, deaths):
    data = pd.read_parquet(path)
    people = data.groupby("ID").first()
    ids, is_training = people.index, (people["Role"] == "train").to_numpy()
    covariates = pd.get_dummies(people.drop(columns=ROLES[1:]), dtype=float).astype(float)
    covariates = (covariates - covariates[is_training].mean()) / covariates[is_training].std()
    covariates = torch.tensor(covariates.fillna(0).to_numpy(), dtype=torch.float32)
    died = torch.tensor(pd.read_csv(deaths).set_index("ID")["Died"][ids].to_numpy()).float()
    table, outputs = binned(data), sorted(data["Measure"].unique())
    cohort, training = (
        mc.Cohort.from_frame(rows, output_id="Measure", outputs=outputs)
        for rows in (table, table[table["ID"].isin(ids[is_training])])
    )
    span = data["Input"].min(), data["Input"].max()
    model = mc.MagmaClust(
        1, individual_kernel="multiscale", transform="quantile", inducing=np.linspace(*span, 4)
    )
    network = Network(
        model.fit(training).as_layer().float(), span, len(outputs), covariates.shape[1]
    )
    return data, ids, is_training, covariates, died, cohort.to_batch(), network


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("deaths")
    parser.add_argument("--epochs", type=int, default=3, help="of training through the layer")
    arguments, began = parser.parse_args(), time.perf_counter()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    data, ids, is_training, covariates, died, batch, network = prepare(
        arguments.data, arguments.deaths
    )
    known, new = (torch.from_numpy(np.flatnonzero(side)) for side in (is_training, ~is_training))
    validation, rows = known[torch.randperm(len(known))].tensor_split([len(known) // 8])

    def run(name, network, groups, inputs, epochs):
        loss = train(network, groups, inputs, died, rows, validation, epochs)
        score = roc_auc_score(died[new], logits(network, inputs, new))
        seconds = time.perf_counter() - began
        print(
            f"{name}, after {seconds:.0f} s (validation loss {loss:.4f}): AUROC {score:.4f}",
            flush=True,
        )

    values = carried_forward(data, ids, is_training)
    recurrent = Recurrent(values.shape[2], covariates.shape[1])
    run("GRU", recurrent, [{"params": recurrent.parameters()}], (values, covariates), 25)
    with torch.no_grad():
        frozen = network.curves(batch)
    head = {"params": list(network.head.parameters()), "lr": 2e-3, "weight_decay": 0.3}
    run("Frozen layer", network.head, [head], (frozen, covariates), 30)
    layer = {"params": list(network.layer.parameters()), "lr": 1e-3, "weight_decay": 0.0}
    run("End to end", network, [head | {"lr": 2e-4}, layer], (batch, covariates), arguments.epochs)


if __name__ == "__main__":
    main()
