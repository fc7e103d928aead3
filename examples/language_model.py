"""distilgpt2 learns one kind of text under Hugging Face Trainer, and keeps its loss on another.

    python examples/language_model.py [--learn FILE ...] [--keep FILE ...] [--lora RANK] [--plain]

By default it learns Python's standard library, and keeps the English of Python's built-in manual.
The loss on text of the kept kind may rise by `--max-rise`. Both are measured before and after,
on parts that neither the training nor the leader sees.
"""

import argparse
import json
import os
import time
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg.huggingface import FinishCallback

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--learn", type=Path, nargs="+", help="UTF-8 text files to learn")
parser.add_argument("--keep", type=Path, nargs="+", help="UTF-8 text files not to forget")
parser.add_argument("--model", default="distilbert/distilgpt2")
limits = parser.add_mutually_exclusive_group()
limits.add_argument("--max-rise", type=float, default=0.05, help="in nats per token")
limits.add_argument("--slack", type=float, help="limit the rise on the kept examples themselves")
parser.add_argument("--lora", type=int, metavar="RANK", help="train adapters of this rank only")
parser.add_argument("--steps", type=int, default=120)
parser.add_argument("--lr", type=float, help="2e-4 by default, or 2e-3 with --lora")
parser.add_argument("--batch-size", type=int, default=4)
parser.add_argument("--length", type=int, default=48, help="tokens per example")
parser.add_argument("--examples", type=int, default=128, help="in the kept set and each test set")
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
if options.lora:
    from peft import LoraConfig, get_peft_model

    adapters = LoraConfig(r=options.lora, target_modules="all-linear", task_type="CAUSAL_LM")
    model = get_peft_model(model, adapters)
before = losses()
is_target = options.slack is not None
limit = {"target": before["kept"] + options.slack} if is_target else {"max_rise": options.max_rise}

began, lr = time.perf_counter(), options.lr or (2e-3 if options.lora else 2e-4)
optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr, fused=True)
if not options.plain:
    optimizer = StackelbergOptimizer(
        model,
        DataLoader(new, options.batch_size),
        DataLoader(kept, options.batch_size),
        batch_loss=batch_loss,
        total_steps=options.steps,
        base=optimizer,
        **limit,
    )
trainer = Trainer(model, arguments, train_dataset=new, optimizers=(optimizer, None))
trainer.add_callback(FinishCallback())
trainer.train()

results = {"seconds": time.perf_counter() - began, **limit, "before": before, "after": losses()}
if not options.plain:
    results["report"] = optimizer.report().scalars("")
print(json.dumps(results, indent=2))
