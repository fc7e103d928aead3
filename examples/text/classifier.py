"""A Hugging Face classifier, the batches that it takes, and its folder on disk."""

from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)
from transformers.utils import logging

from .tables import Row


class Classifier(nn.Module):
    """Turns padded tokens into logits. The embeddings are frozen."""

    def __init__(self, network: PreTrainedModel, padding: int) -> None:
        super().__init__()
        self.network = network
        network.config.pad_token_id = padding
        encoder = network.base_model
        getattr(encoder, "embeddings", encoder.get_input_embeddings()).requires_grad_(False)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = tokens != self.network.config.pad_token_id
        return self.network(input_ids=tokens, attention_mask=mask.long()).logits


def load_pretrained(
    name: str, classes: list[str], length: int
) -> tuple[Classifier, PreTrainedTokenizerBase]:
    """The encoder with a head for `classes`, and a tokenizer that cuts texts to `length`."""
    try:
        network, tokenizer = _load(
            name,
            id2label=dict(enumerate(classes)),
            label2id={label: k for k, label in enumerate(classes)},
            problem_type="single_label_classification",
            ignore_mismatched_sizes=True,
        )
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--model {name} could not be loaded. Give a folder or a name on Hugging Face, and "
            f"check your connection. The cause: {error}"
        ) from None
    if tokenizer.pad_token_id is None or network.config.is_encoder_decoder:
        raise ValueError(f"--model {name} is not an encoder. Choose one like BERT or MiniLM.")
    tokenizer.model_max_length = min(length, tokenizer.model_max_length)
    return Classifier(network, tokenizer.pad_token_id).train(), tokenizer


def save(folder: Path, model: Classifier, tokenizer: PreTrainedTokenizerBase) -> None:
    """The folder serves `transformers.pipeline("text-classification", folder)`."""
    model.network.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def load_saved(folder: Path) -> tuple[Classifier, PreTrainedTokenizerBase]:
    """The model comes in evaluation mode, on the CPU."""
    config = folder / "config.json"
    if not (config.is_file() and b"ForSequenceClassification" in config.read_bytes()):
        raise ValueError(
            f"{folder} is not a model that text_classification.py has saved. Give the folder that "
            "it printed, such as runs/text_classification/model."
        )
    network, tokenizer = _load(str(folder))
    return Classifier(network, tokenizer.pad_token_id).eval(), tokenizer


def tokens_of(rows: list[Row], tokenizer: PreTrainedTokenizerBase) -> Tensor:
    texts = [row.text for row in rows]
    return tokenizer(texts, padding=True, truncation=True, return_tensors="pt")["input_ids"]


def batches_of(
    rows: list[Row], labels: list[str], tokenizer: PreTrainedTokenizerBase, size: int
) -> DataLoader:
    """Batches of tokens and of each label's place in `labels`, in the order of `rows`."""

    def collate(batch: list[Row]) -> tuple[Tensor, Tensor]:
        return tokens_of(batch, tokenizer), torch.tensor([labels.index(row.label) for row in batch])

    return DataLoader(cast(Dataset[Row], rows), size, collate_fn=collate)


def _load(name: str, **options: Any) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # It would warn that the new head has not been trained yet.
    try:
        network = AutoModelForSequenceClassification.from_pretrained(name, **options)
    finally:
        logging.set_verbosity(verbosity)
    return network.float(), AutoTokenizer.from_pretrained(name)
