"""StackelbergOptimizer under PyTorch Lightning, with accumulation, clipping and mixed precision."""

import pytorch_lightning as pl
import torch
from blobs import TRAIN, VAL, Classifier, accuracy
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassF1Score

from torch_stackelberg import Report, StackelbergOptimizer
from torch_stackelberg.lightning import FinishCallback


class Module(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = Classifier()

    def training_step(self, batch: dict[str, torch.Tensor]) -> torch.Tensor:
        self.log_dict(self.optimizers().report().scalars())
        return self.model(**batch)["loss"]

    def train_dataloader(self) -> DataLoader:
        return DataLoader(TRAIN, 32)

    def configure_optimizers(self) -> dict:
        steps = self.trainer.estimated_stepping_batches
        optimizer = StackelbergOptimizer(
            self.model,
            self.train_dataloader(),
            DataLoader(VAL, 32),
            batch_loss=lambda model, batch: model(**batch)["loss"],
            metric=MulticlassF1Score(3),
            total_steps=steps,
            base=torch.optim.AdamW(self.parameters(), 1e-2),
        )
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }


def train(
    output: str, resume: str | None = None, precision: str = "bf16-mixed"
) -> tuple[Classifier, Report]:
    module = Module()
    trainer = pl.Trainer(
        max_epochs=12,
        accumulate_grad_batches=2,
        gradient_clip_val=1.0,
        precision=precision,
        default_root_dir=output,
        callbacks=[
            FinishCallback(),
            pl.callbacks.ModelCheckpoint(output, "{step}", every_n_epochs=5, save_top_k=-1),
        ],
        log_every_n_steps=10,
        enable_progress_bar=False,
    )
    trainer.fit(module, ckpt_path=resume)
    return module.model, trainer.optimizers[0].report()


if __name__ == "__main__":
    model, report = train("runs/lightning")
    print(f"{report}\ntest accuracy: {100 * accuracy(model):.1f}%")
