"""distilgpt2 learns one kind of text under Hugging Face Trainer, and keeps its loss on another.

    python examples/language_model.py [--learn FILE ...] [--keep FILE ...] [--plain]

By default it learns Python's standard library, and keeps the English of Python's built-in manual.
The target is the kept text's loss before training, plus `--slack`. Both texts are also measured on
parts that neither the training nor the leader sees.
"""

import argparse
import json
import os
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_stackelberg import StackelbergOptimizer

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--learn", type=Path, nargs="+", help="UTF-8 text files to learn")
parser.add_argument("--keep", type=Path, nargs="+", help="UTF-8 text files not to forget")
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--slack", type=float, default=0.02, help="in nats per token")
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--lr", type=float, default=2e-4)
parser.add_argument("--batch-size", type=int, default=4)
parser.add_argument("--length", type=int, default=48, help="tokens per example")
parser.add_argument("--examples", type=int, default=48, help="in the kept set and each test set")
parser.add_argument("--plain", action="store_true", help="use plain AdamW, for comparison")
options = parser.parse_args()
tokenizer = AutoTokenizer.from_pretrained(options.model)


def examples_of(text: str, least: int) -> list[dict[str, torch.Tensor]]:
    tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"], dtype=torch.long)
    count = len(tokens) // options.length
    if count < least:
        parser.error(
            f"a text has {count} examples, but needs {least}. Add text, or lower --examples."
        )
    rows = tokens[: count * options.length].view(count, -1)
    rows = rows[torch.randperm(count, generator=torch.Generator().manual_seed(0))]
    return [{"input_ids": row, "labels": row} for row in rows]


def read(paths: list[Path]) -> str:
    return "\n".join(path.read_text(encoding="utf-8-sig") for path in paths)


def batch_loss(model: torch.nn.Module, batch: dict[str, torch.Tensor]) -> torch.Tensor:
    return model(**{key: value.to(model.device) for key, value in batch.items()}).loss


@torch.no_grad()
def losses() -> dict[str, float]:
    model.eval()
    sets = {"new, unseen": new_test, "kept": kept, "kept, unseen": kept_test}
    return {
        name: sum(batch_loss(model, b).item() * len(b["labels"]) for b in DataLoader(data, 8))
        / len(data)
        for name, data in sets.items()
    }


library = sorted(Path(os.__file__).parent.glob("[a-c]*.py"))
manual = " ".join(
    " ".join(line.split())
    for topic in topics.values()
    for line in topic.splitlines()
    if line[:1].isalpha()  # Indented lines are code.
)
size = options.examples
new = examples_of(read(options.learn or library), 2 * size)
old = examples_of(read(options.keep) if options.keep else manual, 2 * size)
new_test, new, kept_test, kept = new[:size], new[size:], old[:size], old[size : 2 * size]

arguments = TrainingArguments(
    "runs/language_model",
    max_steps=options.steps,
    per_device_train_batch_size=options.batch_size,
    use_cpu=not torch.cuda.is_available(),
    save_strategy="no",
    report_to="none",
)
model = AutoModelForCausalLM.from_pretrained(options.model).to(arguments.device)
before = losses()
target = before["kept"] + options.slack

optimizer = torch.optim.AdamW(model.parameters(), options.lr, fused=True)
if not options.plain:
    optimizer = StackelbergOptimizer(
        model,
        DataLoader(new, options.batch_size),
        DataLoader(kept, options.batch_size),
        batch_loss=batch_loss,
        total_steps=options.steps,
        base=optimizer,
        target=target,
        process_group=torch.distributed.group.WORLD,  # None unless there are several ranks
    )
Trainer(model, arguments, train_dataset=new, optimizers=(optimizer, None)).train()
print(json.dumps({"target": target, "before": before, "after": losses()}, indent=2))
