"""The global random generators that a model or a data set may draw from."""

import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

CPU = torch.device("cpu")


def seed_everything(seed: int, accelerators: Sequence[torch.device] = ()) -> None:
    """Seed Python, NumPy, and torch on the CPU and on these devices."""
    random.seed(seed)
    if numpy := sys.modules.get("numpy"):
        numpy.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    for device in accelerators:
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def preserved_generators(accelerators: Sequence[torch.device] = ()) -> Iterator[None]:
    """After the block, put back everything that `seed_everything` touches."""
    numpy = sys.modules.get("numpy")
    python_state, cpu_state = random.getstate(), torch.get_rng_state()
    numpy_state = numpy.random.get_state() if numpy else None
    states = {d: torch.get_device_module(d).get_rng_state(d) for d in accelerators}
    try:
        yield
    finally:
        random.setstate(python_state)
        torch.set_rng_state(cpu_state)
        if numpy:
            numpy.random.set_state(numpy_state)
        for device, state in states.items():
            torch.get_device_module(device).set_rng_state(state, device)
