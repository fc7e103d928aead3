"""A pretrained encoder with a linear head, and the batches that it takes."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from transformers import AutoModel, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

from .tables import Row


class Classifier(nn.Module):
    """A linear head on the mean of the tokens' states. The embeddings are frozen."""

    def __init__(self, encoder: PreTrainedModel, padding: int, classes: int) -> None:
        super().__init__()
        self.encoder, self.padding = encoder, padding
        self.head = nn.Linear(encoder.config.hidden_size, classes)
        getattr(encoder, "embeddings", encoder.get_input_embeddings()).requires_grad_(False)
        self.train()

    def forward(self, tokens: Tensor) -> Tensor:
        mask = tokens != self.padding
        states = self.encoder(input_ids=tokens, attention_mask=mask.long()).last_hidden_state
        return self.head((states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


def load_encoder(name: str) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    try:
        encoder = AutoModel.from_pretrained(name).float()
        tokenizer = AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--model {name} could not be loaded. Give a folder or a name on Hugging Face, and "
            f"check your connection. The cause: {error}"
        ) from None
    if tokenizer.pad_token_id is None or encoder.config.is_encoder_decoder:
        raise ValueError(f"--model {name} is not an encoder. Choose one like BERT or MiniLM.")
    return encoder, tokenizer


def batches_of(
    rows: list[Row], classes: list[str], tokenizer: PreTrainedTokenizerBase, size: int, length: int
) -> DataLoader:
    """Batches of tokens and class numbers, in the order of `rows`, with texts cut to `length`."""

    def collate(batch: list[Row]) -> tuple[Tensor, Tensor]:
        tokens = tokenizer(
            [row.text for row in batch],
            padding=True,
            truncation=True,
            max_length=min(length, tokenizer.model_max_length),
            return_tensors="pt",
        )
        return tokens["input_ids"], torch.tensor([classes.index(row.label) for row in batch])

    return DataLoader(cast(Dataset[Row], rows), size, collate_fn=collate)
