"""distilgpt2 learns one kind of text under Hugging Face Trainer, and keeps its loss on two others.

    python examples/language_model.py [--learn FILE ...] [--keep FILE ...] [--keep-also FILE ...]

By default it learns Python's standard library, and keeps the English of Python's built-in manual
and a run of dates. The loss on each kept kind may rise by `--max-rise`. All are measured before and
after, on parts that neither the training nor the leader sees. The model, or its adapters, and the
tokenizer are saved in Hugging Face's format.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import torch
from language import texts
from language.plot import save_plot
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_stackelberg import Limit
from torch_stackelberg.huggingface import attach

Examples = list[dict[str, torch.Tensor]]
OUTPUT = Path("runs/language_model")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--learn", type=Path, nargs="+", help="UTF-8 text files to learn")
    add("--keep", type=Path, nargs="+", help="UTF-8 text files not to forget")
    add("--keep-also", type=Path, nargs="+", help="a second kind, with a limit of its own")
    add("--model", default="distilbert/distilgpt2")
    add_bound = parser.add_mutually_exclusive_group().add_argument
    add_bound("--max-rise", type=float, default=0.05, help="in nats per token")
    add_bound("--slack", type=float, help="limit the rise on the kept examples themselves")
    add("--lora", type=int, metavar="RANK", help="train adapters of this rank only")
    add("--steps", type=int, default=120)
    add("--lr", type=float, help="2e-4 by default, or 2e-3 with --lora")
    add("--batch-size", type=int, default=4)
    add("--length", type=int, default=48, help="tokens per example")
    add("--examples", type=int, default=128, help="in each kept set and each test set")
    add("--output", type=Path, default=OUTPUT, help="the folder for the model and the plot")
    add("--plain", action="store_true", help="use plain AdamW, for comparison")
    # These abbreviations of --keep would otherwise fit two options.
    add("--k", "--ke", "--kee", dest="keep", type=Path, nargs="+", help=argparse.SUPPRESS)
    return parser


def load_sets(options: argparse.Namespace, tokenizer: Any) -> dict[str, Examples]:
    """For each kind of text, the examples that are used, and others that stay unseen."""
    kinds = {
        "new": texts.read(options.learn) if options.learn else texts.code(),
        "kept": texts.read(options.keep) if options.keep else texts.english(),
    }
    if options.keep_also or not options.keep:
        kinds["also kept"] = texts.read(options.keep_also) if options.keep_also else texts.dates()
    size, sets = options.examples, {}
    for name, text in kinds.items():
        tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"], dtype=torch.long)
        if (count := len(tokens) // options.length) < 2 * size:
            raise ValueError(
                f"the {name} text has {count} examples, but needs {2 * size}. Add text, or lower "
                "--examples."
            )
        rows = tokens[: count * options.length].view(count, -1)
        rows = rows[torch.randperm(count, generator=torch.Generator().manual_seed(0))]
        examples = [{"input_ids": row, "labels": row} for row in rows]
        sets[name] = examples[size:] if name == "new" else examples[size : 2 * size]
        sets[f"{name}, unseen"] = examples[:size]
    return sets


@torch.no_grad()
def mean_loss(model: Any, examples: Examples) -> float:
    total = 0.0
    for batch in DataLoader(examples, 8):  # type: ignore[arg-type]
        batch = {key: value.to(model.device) for key, value in batch.items()}
        total += float(model.eval()(**batch).loss) * len(batch["labels"])
    return total / len(examples)


def main(options: argparse.Namespace) -> None:
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    sets, folder = load_sets(options, tokenizer), options.output / "model"
    folder.mkdir(parents=True, exist_ok=True)  # A fault shows now, and not after the training.
    new, kept = sets.pop("new"), [name for name in ("kept", "also kept") if name in sets]
    arguments = TrainingArguments(
        str(options.output),
        max_steps=options.steps,
        learning_rate=options.lr or (2e-3 if options.lora else 2e-4),
        weight_decay=0.01,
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
    before = {name: mean_loss(model, examples) for name, examples in sets.items()}
    bounds = {name: {"max_rise": options.max_rise} for name in kept}
    if options.slack is not None:
        bounds = {name: {"target": before[name] + options.slack} for name in kept}

    began, trainer = time.perf_counter(), Trainer(model, arguments, train_dataset=new)
    limits = {name: Limit(sets[name], **bounds[name]) for name in kept}
    stackelberg = None if options.plain else attach(trainer, limits=limits)
    trainer.train()

    results = {"seconds": time.perf_counter() - began, **bounds["kept"], "before": before}
    # In a folder with both adapters and a whole model, transformers would load the wrong one.
    stale = ("config.json", "model.safetensors", "adapter_config.json", "adapter_model.safetensors")
    for name in stale:
        (folder / name).unlink(missing_ok=True)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    results["model"] = str(folder)
    results["after"] = {name: mean_loss(model, examples) for name, examples in sets.items()}
    if stackelberg is not None:
        report, plot = stackelberg.report(), options.output / "limits.png"
        print(report)
        first = {
            key: getattr(report.limits["kept"], key) for key in ("val_loss", "rise", "rise_error")
        }
        results["report"], results["plot"] = first | report.scalars(""), str(plot)
        allowed = options.max_rise if options.slack is None else options.slack
        save_plot(plot, report.history, dict.fromkeys(kept, allowed))
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    parser = build_parser()
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
