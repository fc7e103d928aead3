"""Recognises what the user passed as data."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from .batches import Batch
from .data import Batches, Data, Examples, Stream, rows_of
from .randomness import borrowed_generators, seed_everything

DATASET_BATCH = 128
_ENDLESS_SAMPLER_BATCHES = 4096
_COVERING_SAMPLERS = (
    torch_data.SequentialSampler,
    torch_data.RandomSampler,
    torch_data.DistributedSampler,  # We share the set out ourselves, without its padding.
)
_ACCEPTED = "a DataLoader, a Dataset, a list of batches, or an (x, y) pair of tensors"


def open_data(source: Any, name: str, *, may_be_empty: bool = False) -> Data:
    """Wrap `source`, which the user passed as the argument `name`."""
    if isinstance(source, Iterator):
        raise TypeError(
            f"{name} is a one-shot iterator ({type(source).__name__}), but it must be read "
            f"many times. Pass {_ACCEPTED}."
        )
    with borrowed_generators():
        data = _recognise(source, name)
        if not may_be_empty and is_empty(data):
            raise empty_error(name)
        if isinstance(data, Stream):
            _check_repeatable(data)
    return data


def is_empty(data: Data) -> bool:
    return not any(batch.size for batch in data.whole())


def empty_error(name: str) -> ValueError:
    return ValueError(f"{name} is empty. Pass at least one example.")


def _check_repeatable(stream: Stream) -> None:
    source: Any = stream.source
    if type(source) is DataLoader:
        source = source.dataset
    first = iter(source)
    if first is iter(source):
        raise TypeError(
            f"{stream.name} hands out the same one-shot iterator each time, but it must be read "
            f"many times. Make its __iter__ start anew, or pass {_ACCEPTED}."
        )


def _recognise(source: Any, name: str) -> Data:
    source = getattr(source, "base_dataloader", source)  # Inside a loader that accelerate prepared.
    if isinstance(source, DataLoader) and type(source).__iter__ is DataLoader.__iter__:
        return _from_loader(source, name)
    if isinstance(source, IterableDataset):
        return Stream(DataLoader(source, DATASET_BATCH), name)
    if isinstance(source, Dataset) and isinstance(source, Sized):
        fetch = functools.partial(_collated, source, default_collate)
        return Examples(fetch, range(len(source)), DATASET_BATCH)
    if _is_one_batch(source):
        batch = Batch.of(source, 0)
        if isinstance(source, Mapping) or not batch.has_rows:
            return Batches([source])
        return Examples(functools.partial(rows_of, source), range(batch.size), max(batch.size, 1))
    if isinstance(source, (Tensor, str, bytes, Mapping)) or not isinstance(source, Iterable):
        raise TypeError(f"{name} is a {type(source).__name__}. Pass {_ACCEPTED}.")
    return Batches(source) if isinstance(source, Sequence) else Stream(source, name)


def _is_one_batch(source: Any) -> bool:
    if isinstance(source, Mapping):
        return any(isinstance(value, Tensor) for value in source.values())
    if not isinstance(source, (tuple, list)) or not source:
        return False
    if not all(isinstance(item, Tensor) for item in source):
        return False
    # A list of tensors is a list of batches, unless it looks like [x, y].
    return isinstance(source, tuple) or (
        len(source) == 2
        and source[0].shape[:1] == source[1].shape[:1]
        and (source[0].shape, source[0].dtype) != (source[1].shape, source[1].dtype)
    )


def _from_loader(loader: DataLoader, name: str) -> Data:
    """Read the loader's data set in this process; its workers and generator stay undisturbed."""
    dataset, collate = loader.dataset, loader.collate_fn
    if isinstance(dataset, IterableDataset):
        return Stream(DataLoader(dataset, loader.batch_size, collate_fn=collate), name)
    if loader.batch_sampler is None:  # The data set's items are batches already.
        return Batches(_Items(dataset, collate, _indices(loader.sampler, dataset)))
    fetch = functools.partial(_collated, dataset, collate)
    batcher = getattr(loader.batch_sampler, "batch_sampler", loader.batch_sampler)
    if type(batcher) is torch_data.BatchSampler:
        return Examples(fetch, _indices(batcher.sampler, dataset), batcher.batch_size)
    return Batches(_one_pass(loader.batch_sampler, dataset), fetch)


def _indices(sampler: Any, dataset: Any) -> Sequence[Any]:
    if type(sampler) in _COVERING_SAMPLERS:
        return range(len(getattr(sampler, "data_source", dataset)))
    if type(sampler) is torch_data.SubsetRandomSampler:
        return sampler.indices
    return _one_pass(sampler, dataset)


def _one_pass(sampler: Any, dataset: Any) -> list[Any]:
    """What a sampler of an unknown kind yields, read from a copy so that it does not advance."""
    seed_everything(0)
    twin = copy.deepcopy(sampler, {id(dataset): dataset})
    limit = None if isinstance(sampler, Sized) else _ENDLESS_SAMPLER_BATCHES
    return list(itertools.islice(twin, limit))


def _collated(dataset: Any, collate: Callable[[Any], Any], indices: list[int]) -> Any:
    if type(dataset) is torch_data.TensorDataset and collate is default_collate:
        return list(rows_of(dataset.tensors, indices))
    if getattr(dataset, "__getitems__", None):
        return collate(dataset.__getitems__(indices))
    return collate([dataset[index] for index in indices])


class _Items(Sequence[Any]):
    def __init__(self, dataset: Any, convert: Callable[[Any], Any], keys: Sequence[Any]) -> None:
        self.dataset, self.convert, self.keys = dataset, convert, keys

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, place: Any) -> Any:
        return self.convert(self.dataset[self.keys[place]])
