"""The layer in a LightningModule, with validation and resuming. It needs `lightning`."""

import tempfile
from pathlib import Path

import lightning
import torch
from data_parallel import Network, cohort
from torch.utils.data import DataLoader

import magmaclust_torch as mc

TRAINING, HELD_OUT = cohort(0), cohort(1)


class Clusters(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = Network()

    def setup(self, stage: str) -> None:
        # Before any checkpoint overwrites the result.
        if stage == "fit":
            self.network.head.initialize(mc.Batch(*TRAINING.tensors[:3]))

    def training_step(self, batch):
        return self.network(*batch)

    def validation_step(self, batch):
        self.log("held_out_loss", self.network(*batch), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.05)


def train(epochs: int, resume: Path | None = None) -> lightning.Trainer:
    torch.manual_seed(0)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, accelerator="cpu", **quiet)
    loaders = DataLoader(TRAINING, 40), DataLoader(HELD_OUT, 120)
    trainer.fit(Clusters(), *loaders, ckpt_path=resume)
    return trainer


def report(name: str, trainer: lightning.Trainer) -> None:
    print(f"{name}: held-out loss {trainer.callback_metrics['held_out_loss']:.6f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path, first = Path(folder) / "last.ckpt", train(1)
        first.save_checkpoint(path)
        report("After one epoch", first)
        report("Resumed for a second", train(2, path))
        report("Two epochs at one go", train(2))
