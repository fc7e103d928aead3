"""StackelbergOptimizer under Hugging Face Trainer, with accumulation, clipping and bf16."""

import torch
from blobs import TRAIN, VAL, Classifier, accuracy
from transformers import Trainer, TrainingArguments

from torch_stackelberg import Report
from torch_stackelberg.huggingface import attach


def train(output: str, resume: str | None = None) -> tuple[Classifier, Report]:
    arguments = TrainingArguments(
        output,
        max_steps=120,
        per_device_train_batch_size=32,
        gradient_accumulation_steps=2,
        learning_rate=1e-2,
        max_grad_norm=1.0,
        bf16=True,
        use_cpu=not torch.cuda.is_available(),
        warmup_steps=10,
        save_steps=50,
        report_to="none",
        disable_tqdm=True,
    )
    model = Classifier()
    trainer = Trainer(model, arguments, train_dataset=TRAIN)
    stackelberg = attach(trainer, VAL)
    trainer.train(resume_from_checkpoint=resume)
    return model, stackelberg.report()


if __name__ == "__main__":
    model, report = train("runs/hugging_face")
    print(f"{report}\ntest accuracy: {100 * accuracy(model):.1f}%")
