"""How much memory is left, and whether an error means that it has run out."""

from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By a hierarchy's controller: the limit, the use, and the part of it that is disposable cache.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),  # cgroup v2
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def is_out_of_memory(error: BaseException) -> bool:
    """On the CPU and on MPS it is a plain RuntimeError, which only its text marks."""
    words = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or (
        type(error) is RuntimeError and any(word in str(error) for word in words)
    )


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *_room_in_cgroups()])


def _room_in_cgroups() -> Iterator[int]:
    """What each limit on this process leaves. psutil sees the host, also from a container."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:  # Not Linux
        return
    for _, controller, name in memberships:
        if controller not in _FILES:
            continue
        limit, used, cache = _FILES[controller]
        group = Path(name.lstrip("/"))
        # A parent's limit binds too, and a container may see its own group as the root.
        for folder in (_CGROUPS / controller / part for part in (group, *group.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
                statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # No such group here, or a limit of "max"
                continue
            yield max(room + int(statistics.get(cache, 0)), 0)
