"""Further data sets, prepared and batched as a Trainer does with its training set."""

import inspect
import itertools
from collections.abc import Sized
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from .._data.randomness import preserved_generators
from .._warnings import warn
from .trainer_loss import stand_in


def prepared(trainer: Any, data: Any) -> Any:
    """Raw examples after what TRL or sentence-transformers does to them, such as tokenising."""
    twin = stand_in(trainer)
    prepare = getattr(twin, "_prepare_dataset", getattr(twin, "preprocess_dataset", None))
    is_skipped = any(
        getattr(twin, x, False) for x in ("_skip_prepare_dataset", "_is_vision_dataset")
    )
    if prepare is None or is_skipped or isinstance(data, DataLoader):
        return data
    from datasets import Dataset, DatasetDict

    if isinstance(data, (list, dict)):
        data = Dataset.from_list(data) if isinstance(data, list) else DatasetDict(data)
    losses = getattr(twin, "loss", None)
    if isinstance(losses, dict) and not (isinstance(data, dict) and data.keys() <= losses.keys()):
        raise ValueError(
            f"The trainer has a loss for each of the data sets {sorted(losses)}. Pass the other "
            "examples as a DatasetDict with some of these names too."
        )
    twin.args.shuffle_dataset = False  # `val_groups` and the report's rows follow the given order.
    known = {
        "processing_class": twin.processing_class,
        "args": twin.args,
        "packing": False,  # Examples that share a row could not be held out one by one.
        "formatting_func": getattr(twin, "_formatting_func", None),
        "dataset_name": "stackelberg",
    }
    wanted = inspect.signature(prepare).parameters
    data = prepare(data, **{name: value for name, value in known.items() if name in wanted})
    if getattr(trainer, "precompute_ref_logps", False):
        size = trainer.args.per_device_train_batch_size
        data = trainer._precompute_ref_logps(data, "stackelberg", size)
    return data


def training_loader(trainer: Any) -> Any:
    with preserved_generators():
        return stand_in(trainer).get_train_dataloader()


def loader_of(trainer: Any, data: Any, training: Any) -> Any:
    """A loader like `training`, which reads each example of `data` once.

    A subclass may build its loader or its sampler without looking at the set that it is given.
    """
    if isinstance(data, DataLoader):
        return data
    twin = stand_in(trainer)
    twin.train_dataset, twin._get_train_sampler = data, lambda *_: None
    twin.args.multi_dataset_batch_sampler = "proportional"  # The others stop with the smallest set.
    with preserved_generators():
        loader = twin.get_train_dataloader()
        read, usual = (getattr(x, "dataset", x) for x in (loader, training))
        if read is usual or _length(read) == _length(usual) != _length(data):
            read = data
        elif _length(read) != _length(data):
            warn(
                f"The trainer's get_train_dataloader has made {_length(read)} examples out of the "
                f"{_length(data)} that attach was given. If it adds others, pass a DataLoader."
            )
        if read is not data and not isinstance(loader, DataLoader):
            return loader
        if read is getattr(loader, "dataset", None) and _has_sound_batches(loader):
            return loader
    return DataLoader(
        read,
        getattr(loader, "batch_size", None) or twin._train_batch_size,
        shuffle=not isinstance(read, IterableDataset),
        collate_fn=getattr(loader, "collate_fn", twin.data_collator),
        drop_last=getattr(loader, "drop_last", False),
    )


def _length(data: Any) -> int | None:
    if isinstance(data, dict):  # Several named sets
        return sum(map(len, data.values()))
    return len(data) if isinstance(data, Sized) else None


def _has_sound_batches(loader: DataLoader) -> bool:
    """Whether it composes its batches in a way of its own, and no example comes twice."""
    batcher, length = loader.batch_sampler, _length(loader.dataset)
    if batcher is None or length is None or isinstance(loader.dataset, IterableDataset):
        return True
    if type(batcher).__iter__ is BatchSampler.__iter__:
        return False
    rows = [int(row) for batch in itertools.islice(batcher, length + 1) for row in batch]
    return 0 < len(rows) == len(set(rows) & set(range(length)))
