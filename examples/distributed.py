"""One model from several processes, each with its own share of the individuals.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

import magmaclust_torch as mc

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu"
dist.init_process_group("nccl" if on_gpus else "gloo")
rank, size = dist.get_rank(), dist.get_world_size()

everybody = mc.simulate(2000, n_points=10)  # In practice, each rank reads a file of its own.
share = everybody[everybody["ID"] % size == rank]
model = mc.MagmaClust(3).to(device).fit(share, process_group=dist.group.WORLD)

proportions = [round(value, 3) for value in model.proportions.tolist()]
print(f"rank {rank}: {len(model.memberships())} individuals, proportions {proportions}\n", end="")
dist.destroy_process_group()
