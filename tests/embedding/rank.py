"""One of two ranks under DistributedDataParallel."""

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from .cases import Network, waves

X, Y, _ = waves(size=32, shares=(0.5, 0.5), grid=False)
CASES = {
    "batches": ({}, 32),
    "whole": ({}, None),
    "own parameters": ({"individual_params": "individual"}, 32),
    "sites": ({"likelihood": "student"}, 32),
}


def train(options, n_total, rank=0, size=1, prepared=slice(None)):
    """Take three steps, and return the parameters and the means."""
    network, ids = Network(**options), torch.arange(32)
    network.head.prepare(*network.read(X[prepared], Y[prepared], ids[prepared]))
    wrapped = DistributedDataParallel(network) if size > 1 else network
    optimizer = torch.optim.SGD(wrapped.parameters(), lr=1e-3)
    for step in range(3):
        rows = (ids if n_total is None else ids[8 * step : 8 * step + 12])[rank::size]
        optimizer.zero_grad()
        wrapped(X[rows], Y[rows], rows, n_total).backward()
        optimizer.step()
    if rank == 0:  # Validation on one rank alone must not wait for the other.
        network.eval()(X[:4], Y[:4], n_total=32)
    parameters = [p.detach().flatten() for p in network.parameters()]
    return torch.cat([*parameters, network.head.mean_processes([2.0, 7.0]).mean.flatten()])


def main(rank, port, folder):
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", world_size=2, rank=rank)
    results = {name: train(*case, rank, 2) for name, case in CASES.items()}
    results["own shares"] = train({}, 32, rank, 2, [slice(20), slice(20, None)][rank])
    try:
        train(*CASES["own parameters"], rank, 2, slice(rank, None, 2))
    except ValueError as error:
        results["refused"] = str(error)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
