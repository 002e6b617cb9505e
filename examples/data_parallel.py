"""A network that holds the layer, trained on mini-batches under DistributedDataParallel.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/data_parallel.py
"""

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import magmaclust_torch as mc

SIZE, LENGTH = 240, 8


class Network(torch.nn.Module):
    """Each individual's covariates decide how likely each cluster is."""

    def __init__(self) -> None:
        super().__init__()
        self.gate, self.head = torch.nn.Linear(2, 3), mc.MagmaClustLayer(3)

    def forward(self, x, y, mask, covariates):
        posterior = self.head(mc.Batch(x, y, mask), self.gate(covariates))
        group = dist.group.WORLD if dist.is_initialized() else None
        self.head.e_step(posterior, SIZE, process_group=group)  # In eval mode, this does nothing.
        return -self.head.elbo(posterior, SIZE) / SIZE


def cohort(seed: int) -> TensorDataset:
    """Return padded series of 4 to 8 visits, and covariates that hint at their clusters."""
    torch.manual_seed(seed)
    phase = 2.1 * torch.randint(3, (SIZE, 1))
    x = 10 * torch.rand(SIZE, LENGTH)
    y = 3 * torch.sin(x / 2 + phase) + 0.5 * torch.randn(SIZE, 1) + 0.2 * torch.randn(SIZE, LENGTH)
    mask = torch.arange(LENGTH) < torch.randint(4, LENGTH + 1, (SIZE, 1))
    covariates = torch.cat([phase.cos(), phase.sin()], 1) + 0.4 * torch.randn(SIZE, 2)
    return TensorDataset(x, y, mask, covariates)


def main() -> None:
    dist.init_process_group("gloo")
    training, held_out, network = cohort(0), cohort(1), Network()
    network.head.initialize(mc.Batch(*training.tensors[:3]))
    wrapped = DistributedDataParallel(network)
    optimizer = torch.optim.AdamW(wrapped.parameters(), lr=0.05)
    sampler = DistributedSampler(training)
    for epoch in range(3):
        sampler.set_epoch(epoch)
        for batch in DataLoader(training, 12, sampler=sampler):
            optimizer.zero_grad()
            wrapped(*batch).backward()
            optimizer.step()
        with torch.no_grad():
            loss = network.eval()(*held_out.tensors)
        print(
            f"Rank {dist.get_rank()}, epoch {epoch}: held-out loss {loss:.4f}\n", end="", flush=True
        )
        network.train()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
