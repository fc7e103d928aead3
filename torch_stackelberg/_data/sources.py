"""Recognises what the user passed as data."""

import copy
import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from .._ranks.group import in_process_group
from .batches import Batch, map_leaves, rows_of
from .datasets import Batches, Data, Examples
from .randomness import preserved_generators, seed_everything
from .streams import Stream

DATASET_BATCH = 128
_ENDLESS_SAMPLER_BATCHES = 4096
_COVERING_SAMPLERS = (
    torch_data.SequentialSampler,
    torch_data.RandomSampler,
    torch_data.DistributedSampler,  # We share the set out ourselves, without its padding.
)
_ACCEPTED = "a DataLoader, a Dataset, a list of batches, or an (x, y) pair of tensors"


def open_data(
    source: Any, name: str, *, may_be_empty: bool = False, head_only: bool = False
) -> Data:
    """Wrap the user's argument `name`. With `head_only`, a stream's first batches stand for it."""
    if isinstance(source, Iterator):
        raise TypeError(
            f"{name} is a one-shot iterator ({type(source).__name__}), but it must be read "
            f"many times. Pass {_ACCEPTED}."
        )
    with preserved_generators():
        data = _recognise(source, name)
        if not isinstance(data, Data):
            _check_repeatable(data, name)
            data = Stream(data, name, head_only=head_only)
        if not may_be_empty and not data.examples():
            raise empty_error(name)
    return data


def check_not_empty(source: Any, name: str) -> None:
    """A quick check that reads nothing. One of several ranks may hold an empty part of a set."""
    parts = source if isinstance(source, tuple) and _is_one_batch(source) else [source]
    if source is None:
        raise TypeError(f"{name} is None. Pass {_ACCEPTED}.")
    with suppress(TypeError):  # A stream has no length.
        if not len(parts[0]) and not in_process_group():
            raise empty_error(name)


def empty_error(name: str) -> ValueError:
    return ValueError(f"{name} is empty. Pass at least one example.")


def _check_repeatable(source: Any, name: str) -> None:
    source = source.dataset if isinstance(source, DataLoader) else source
    if not isinstance(source, Iterable) or inspect.isgeneratorfunction(type(source).__iter__):
        return
    # Making an iterator of a wrapper would start the workers of the loader inside.
    if any(isinstance(part, DataLoader) for part in getattr(source, "__dict__", {}).values()):
        return
    first = iter(source)
    if first is iter(source):
        raise TypeError(
            f"{name} hands out the same one-shot iterator each time, but it must be read "
            f"many times. Make its __iter__ start anew, or pass {_ACCEPTED}."
        )


def _recognise(source: Any, name: str) -> Data | Iterable[Any]:
    """The data with random access, or else a stream of batches."""
    source = getattr(source, "base_dataloader", source)  # Inside a loader that accelerate prepared.
    if isinstance(source, DataLoader):
        return _from_loader(source) if type(source).__iter__ is DataLoader.__iter__ else source
    if isinstance(source, IterableDataset):
        return DataLoader(source, DATASET_BATCH)
    if _is_dataset(source):
        return _examples(source, default_collate, range(len(source)), DATASET_BATCH)
    if _is_one_batch(source):
        batch = Batch.of(map_leaves(_as_tensor, source), 0)
        if isinstance(source, Mapping) or not batch.has_rows:
            return Batches([batch.content])
        fetch = functools.partial(rows_of, batch.content)
        return Examples(fetch, range(batch.size), max(batch.size, 1), is_tensors=True)
    if (
        _is_array(source)
        or isinstance(source, (str, bytes, Mapping))
        or not isinstance(source, Iterable)
    ):
        raise TypeError(f"{name} is a {type(source).__name__}. Pass {_ACCEPTED}.")
    return Batches(source) if isinstance(source, Sequence) else source


def _is_dataset(source: Any) -> bool:
    """A Dataset need not inherit from torch's. Hugging Face's can also be iterated."""
    if not (isinstance(source, Sized) and hasattr(source, "__getitem__")):
        return False
    is_marked = isinstance(source, Dataset) or hasattr(source, "__getitems__")
    return is_marked or not isinstance(source, Iterable)


def _is_array(thing: Any) -> bool:
    numpy = sys.modules.get("numpy")
    return isinstance(thing, Tensor) or (numpy is not None and isinstance(thing, numpy.ndarray))


def _as_tensor(leaf: Any) -> Any:
    return torch.tensor(leaf) if _is_array(leaf) and not isinstance(leaf, Tensor) else leaf


def _is_one_batch(source: Any) -> bool:
    if isinstance(source, Mapping):
        return any(map(_is_array, source.values()))
    if not isinstance(source, (tuple, list)) or not source or not all(map(_is_array, source)):
        return False
    # A list of tensors is a list of batches, unless it looks like [x, y].
    return isinstance(source, tuple) or (
        len(source) == 2
        and source[0].shape[:1] == source[1].shape[:1]
        and (source[0].shape, source[0].dtype) != (source[1].shape, source[1].dtype)
    )


def _from_loader(loader: DataLoader) -> Data | Iterable[Any]:
    """Read the loader's data set in this process; its workers and generator stay undisturbed."""
    dataset, collate = loader.dataset, loader.collate_fn
    if isinstance(dataset, IterableDataset):
        return loader
    if loader.batch_sampler is None:  # The data set's items are batches already.
        return Batches(
            _indices(loader.sampler, dataset), functools.partial(_item, dataset, collate)
        )
    batcher = getattr(loader.batch_sampler, "batch_sampler", loader.batch_sampler)
    if type(batcher) is not torch_data.BatchSampler:
        groups = _one_pass(loader.batch_sampler, dataset)
        batches = Batches(groups, functools.partial(_group, dataset, collate))
        is_numbered = all(hasattr(k, "__index__") for group in groups[:1] for k in group)
        batches.known_rows = _as_rows if is_numbered else None
        return batches
    sampler = batcher.sampler
    data = _examples(dataset, collate, _indices(sampler, dataset), batcher.batch_size)
    data.length = len(dataset) if isinstance(dataset, Sized) else None
    data.has_batch_size, data.drops_last = True, batcher.drop_last
    data.is_shuffled = isinstance(
        sampler, torch_data.RandomSampler | torch_data.SubsetRandomSampler
    )
    return data


def _examples(dataset: Any, collate: Any, indices: Sequence[Any], size: int) -> Examples:
    if type(dataset) is torch_data.TensorDataset and collate is default_collate:
        fetch = functools.partial(rows_of, list(dataset.tensors))
        return Examples(fetch, indices, size, is_tensors=True)
    return Examples(functools.partial(_collated, dataset, collate), indices, size)


def _indices(sampler: Any, dataset: Any) -> Sequence[Any]:
    if type(sampler) in _COVERING_SAMPLERS:
        return range(len(getattr(sampler, "data_source", dataset)))
    is_subset = type(sampler) is torch_data.SubsetRandomSampler
    indices = sampler.indices if is_subset else _one_pass(sampler, dataset)
    return [k.item() if getattr(k, "ndim", None) == 0 else k for k in indices]


def _one_pass(sampler: Any, dataset: Any) -> list[Any]:
    """What a sampler of an unknown kind yields, read from a copy so that it does not advance."""
    seed_everything(0)
    twin = copy.deepcopy(sampler, {id(dataset): dataset})
    limit = None if isinstance(sampler, Sized) else _ENDLESS_SAMPLER_BATCHES
    return list(itertools.islice(twin, limit))


def _collated(dataset: Any, collate: Callable[[Any], Any], indices: list[Any]) -> Any:
    if getattr(dataset, "__getitems__", None):
        return collate(dataset.__getitems__(indices))
    return collate([dataset[index] for index in indices])


def _group(dataset: Any, collate: Callable[[Any], Any], indices: Iterable[Any]) -> Batch:
    listed = list(indices)
    return Batch(_collated(dataset, collate, listed), len(listed), 0)


def _as_rows(indices: Iterable[Any]) -> list[int]:
    return list(map(int, indices))


def _item(dataset: Any, convert: Callable[[Any], Any], key: Any) -> Batch:
    return Batch.of(convert(dataset[key]), 0)
