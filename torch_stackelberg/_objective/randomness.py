"""The global random generators that a model or a data set may draw from."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

CPU = torch.device("cpu")


def seed_everything(seed: int, device: torch.device = CPU) -> None:
    """Seed Python, NumPy, torch's CPU generator and that of `device`, but no other device's."""
    random.seed(seed)
    if numpy := sys.modules.get("numpy"):
        numpy.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def borrowed_generators(device: torch.device = CPU) -> Iterator[None]:
    """Put back everything that `seed_everything` touches."""
    numpy = sys.modules.get("numpy")
    python_state, cpu_state = random.getstate(), torch.get_rng_state()
    numpy_state = numpy.random.get_state() if numpy else None
    backend = None if device.type == "cpu" else torch.get_device_module(device)
    device_state = backend.get_rng_state(device) if backend else None
    try:
        yield
    finally:
        random.setstate(python_state)
        torch.set_rng_state(cpu_state)
        if numpy:
            numpy.random.set_state(numpy_state)
        if backend:
            backend.set_rng_state(device_state, device)


def shuffled(count: int, seed: int) -> torch.Tensor:
    return torch.randperm(count, generator=torch.Generator(CPU).manual_seed(seed), device=CPU)
