"""Pairs of tasks for language models, on text that every installation of Python has."""

import codecs
import functools

import torch
from torch import Tensor, nn

from benchmarks.common.store import cached_model
from benchmarks.common.tasks import Pair, Task, batches
from benchmarks.limits.task_pairs import TaskPair, token_loss
from examples.language import texts

_CHARACTERS = 64


class LanguageModel(nn.Module):
    def __init__(self) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.inner = AutoModelForCausalLM.from_pretrained(
            "distilbert/distilgpt2",
            activation_function="gelu_pytorch_tanh",  # The model's own function, in one kernel
        )

    def forward(self, tokens: Tensor) -> Tensor:
        return self.inner(tokens, use_cache=False).logits.float()


class CharacterModel(nn.Module):
    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.letters = nn.Embedding(128, width)
        self.places = nn.Parameter(torch.randn(_CHARACTERS, width) / 2)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 256, 0, "gelu", batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))

    def forward(self, characters: Tensor) -> Tensor:
        x = self.letters(characters) + self.places
        mask = nn.Transformer.generate_square_subsequent_mask(_CHARACTERS)
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(x)


def _examples(tokens: list[int], length: int, seed: int, *counts: int) -> list[Pair]:
    """Sets of these sizes, drawn at random from the pieces of a text."""
    rows = torch.tensor(tokens[: len(tokens) // (length + 1) * (length + 1)]).view(-1, length + 1)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))]
    return [(part[:, :-1], part[:, 1:]) for part in rows[: sum(counts)].split(counts)]


def _with_english(new: str) -> list[list[int]]:
    """The tokens of a new text, and those of the manual."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    return [tokenizer(text, verbose=False)["input_ids"] for text in (new, texts.english())]


def language(seed: int) -> TaskPair:
    """distilgpt2 learns Python's standard library, and keeps the English of its manual."""
    code, english = _with_english(texts.code())
    train, test = _examples(code, 32, seed, 2000, 96)
    kept, old_test = _examples(english, 32, seed, 200, 128)
    base = functools.partial(_adamw, rate=2e-4)
    return TaskPair(LanguageModel(), Task(train, kept, test, token_loss), old_test, base, 100, 4)


def lora(seed: int) -> TaskPair:
    """Adapters of distilgpt2 learn the manual with every letter rotated, as if a new language.

    To save time, the vocabulary is cut to the tokens that occur in the examples.
    """
    from peft import LoraConfig, get_peft_model

    new, english = _with_english(codecs.encode(texts.english(), "rot13"))
    sets = [*_examples(new, 16, seed, 1200, 128), *_examples(english, 16, seed, 128, 192)]
    words = torch.cat([tokens for pair in sets for tokens in pair]).unique()
    train, test, kept, old_test = (
        (torch.searchsorted(words, x.contiguous()), torch.searchsorted(words, y.contiguous()))
        for x, y in sets
    )
    model = LanguageModel()
    embedding = model.inner.get_input_embeddings().weight.data
    embedding[: len(words)] = embedding[words]
    model.inner.resize_token_embeddings(len(words))
    torch.manual_seed(seed)
    config = LoraConfig(r=8, lora_alpha=32, target_modules=["c_attn"], fan_in_fan_out=True)
    model.inner = get_peft_model(model.inner, config)
    base = functools.partial(_adamw, rate=3e-3)
    return TaskPair(model, Task(train, kept, test, token_loss), old_test, base, 300, 4)


def cipher(seed: int) -> TaskPair:
    """A small transformer that knows the manual's English learns it with every letter rotated."""
    plain, rotated = (
        list(text.encode("ascii", "ignore"))
        for text in (texts.english(), codecs.encode(texts.english(), "rot13"))
    )
    old_test, pool, old = _examples(plain, _CHARACTERS, 0, 300, 700, 1200)
    train, test = _examples(rotated, _CHARACTERS, seed, 1200, 300)
    rows = torch.randperm(700, generator=torch.Generator().manual_seed(seed))[:200]
    torch.manual_seed(0)
    model = CharacterModel()
    model = cached_model("characters", model, lambda: _pretrained(model, old))
    task = Task(train, (pool[0][rows], pool[1][rows]), test, token_loss)
    return TaskPair(model, task, old_test, functools.partial(_adamw, rate=2e-3), 150, 4)


def _adamw(model: nn.Module, rate: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], rate, fused=True)


def _pretrained(model: nn.Module, data: Pair, steps: int = 800) -> nn.Module:
    optimizer = _adamw(model, 5e-3)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
    for _, (x, y) in zip(range(steps), batches(data, 0, 24), strict=False):
        optimizer.zero_grad()
        token_loss(model(x), y).backward()
        optimizer.step()
        scheduler.step()
    return model
