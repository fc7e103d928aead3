"""Runs a function in real processes, over gloo on loopback."""

import faulthandler
import gc
import multiprocessing
import os
import time
from datetime import timedelta

import torch
import torch.distributed as dist

# Forking from a server that has imported torch saves seconds per process.
CONTEXT = multiprocessing.get_context("forkserver")
_TORCH = ["torch._dynamo", "torch.distributed.fsdp", "torch.distributed.checkpoint.state_dict"]
_OTHERS = ["pytest", "scipy.optimize", "sklearn.datasets", "torchvision", "matplotlib.pyplot"]
CONTEXT.set_forkserver_preload(["torch_stackelberg", *_TORCH, *_OTHERS])


def _prepare():
    gc.freeze()  # A collection would copy the memory that is shared with the server.
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)


def in_a_process(function, *arguments):
    """What the function returned in a process of its own, which has no process group."""
    with CONTEXT.Pool(1, _prepare) as pool:
        return pool.apply_async(function, arguments).get(timeout=400)


def _main(function, rank, size, folder, arguments, timeout):
    _prepare()
    store, limit = f"file://{folder}/store", timedelta(seconds=timeout)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=size, timeout=limit)
    torch.save(function(rank, *arguments), folder / f"{rank}.pt")
    faulthandler.dump_traceback_later(10, exit=True)  # In torch 2.6, the teardown can hang.
    dist.destroy_process_group()


def on_ranks(size, tmp_path, function, *arguments, timeout=60):
    """What `function(rank, *arguments)` returned on each rank; None for one that died."""
    folder = tmp_path / f"group-{len(list(tmp_path.iterdir()))}"
    folder.mkdir()
    jobs = [(function, rank, size, folder, arguments, timeout) for rank in range(size)]
    processes = [CONTEXT.Process(target=_main, args=job) for job in jobs]
    deadline = time.monotonic() + 240
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
        assert not any(process.is_alive() for process in processes), "The ranks hang."
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
    files = [folder / f"{rank}.pt" for rank in range(size)]
    return [torch.load(file, weights_only=False) if file.exists() else None for file in files]
