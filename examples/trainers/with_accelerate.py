"""StackelbergOptimizer under accelerate, with accumulation, clipping and mixed precision."""

import torch
from accelerate import Accelerator
from blobs import TRAIN, VAL, Classifier, accuracy
from torch.utils.data import DataLoader

from torch_stackelberg import Report, StackelbergOptimizer

EPOCHS, ACCUMULATION = 12, 2


def train(output: str, resume: str | None = None) -> tuple[Classifier, Report]:
    accelerator = Accelerator(gradient_accumulation_steps=ACCUMULATION, mixed_precision="bf16")
    model, batches, val = accelerator.prepare(
        Classifier(), DataLoader(TRAIN, 32), DataLoader(VAL, 32)
    )
    steps_per_epoch = len(batches) // ACCUMULATION
    stackelberg = StackelbergOptimizer(
        model,
        batches,
        val,
        batch_loss=lambda model, batch: model(**batch)["loss"],
        total_steps=EPOCHS * steps_per_epoch,
        base=torch.optim.AdamW(model.parameters(), 1e-2),
    )
    optimizer = accelerator.prepare(stackelberg)
    if resume:
        accelerator.load_state(resume)

    for epoch in range(stackelberg.report().step // steps_per_epoch, EPOCHS):
        for batch in batches:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch)["loss"])
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
                optimizer.zero_grad()
        if epoch % 5 == 4:
            accelerator.save_state(f"{output}/step-{stackelberg.report().step}")
    return accelerator.unwrap_model(model), stackelberg.report()


if __name__ == "__main__":
    model, report = train("runs/accelerate")
    print(f"{report}\ntest accuracy: {100 * accuracy(model):.1f}%")
