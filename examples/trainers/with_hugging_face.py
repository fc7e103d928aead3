"""StackelbergOptimizer under Hugging Face Trainer, with accumulation, clipping and bf16."""

import torch
from blobs import TRAIN, VAL, Classifier, accuracy
from torch.utils.data import DataLoader
from transformers import Trainer, TrainingArguments

from torch_stackelberg import Report, StackelbergOptimizer
from torch_stackelberg.huggingface import FinishCallback


def train(output: str, resume: str | None = None) -> tuple[Classifier, Report]:
    arguments = TrainingArguments(
        output,
        max_steps=120,
        per_device_train_batch_size=32,
        gradient_accumulation_steps=2,
        max_grad_norm=1.0,
        bf16=True,
        use_cpu=not torch.cuda.is_available(),
        warmup_steps=10,
        save_steps=50,
        report_to="none",
        disable_tqdm=True,
    )
    model = Classifier().to(arguments.device)
    optimizer = StackelbergOptimizer(
        model,
        DataLoader(TRAIN, 32),
        DataLoader(VAL, 32),
        batch_loss=lambda model, batch: model(**batch)["loss"],
        total_steps=arguments.max_steps,
        base=torch.optim.AdamW(model.parameters(), 1e-2),
    )
    trainer = Trainer(model, arguments, train_dataset=TRAIN, optimizers=(optimizer, None))
    trainer.add_callback(FinishCallback())
    trainer.train(resume_from_checkpoint=resume)
    return model, optimizer.report()


if __name__ == "__main__":
    model, report = train("runs/hugging_face")
    print(f"{report}\ntest accuracy: {100 * accuracy(model):.1f}%")
