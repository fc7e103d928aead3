"""A simulated accelerator, named "fake": memory of the CPU, under the rules of a GPU.

Its tensors cannot be mixed with the CPU's, it has a random generator of its own, and it counts the
operations for which the host would have to wait. `install()` changes torch for the rest of the
process, so call it in a process of its own.
"""

import torch
from torch.utils import backend_registration

NAME = "fake"
_ATEN = torch.ops.aten
_CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_NEED_A_VALUE = ("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount")
# torch would otherwise look for a vendor's kernel for the first two, and take the rest apart.
_DIRECT = (
    "convolution convolution_backward addmm mm add.Tensor sub.Tensor mul.Tensor div.Tensor cat "
    "stack clone sum.dim_IntList _log_softmax _softmax nll_loss_forward linalg_vector_norm"
)


def _mapped(function, x):
    """torch's own `tree_map` would take most of the time."""
    if isinstance(x, (list, tuple)):
        return (list if isinstance(x, list) else tuple)(_mapped(function, item) for item in x)
    return {k: _mapped(function, v) for k, v in x.items()} if type(x) is dict else function(x)


class Accelerator(backend_registration._DummyBackendModule):
    def __init__(self):
        self.waits, self.has_float64 = 0, True
        self._generator = torch.Generator()
        self._libraries = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")

    def get_rng_state(self, device=None):
        return self._generator.get_state()

    def set_rng_state(self, state, device=None):
        self._generator.set_state(state)

    def manual_seed_all(self, seed):
        self._generator.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def run(self, operator, *args, **kwargs):
        """Run the CPU's kernel on views of the same memory."""
        views = _Views()
        host_args, host_kwargs = _mapped(views.to_host, (args, kwargs))
        if operator._opname == "_copy_from":
            self.waits += bool(views.foreign)
            host_args[1].copy_(host_args[0])
            return args[1]
        self._check(operator._opname, args, kwargs, views.foreign)
        if torch.Tag.nondeterministic_seeded in operator.tags:
            with torch.random.fork_rng([], device_type="cpu"):
                torch.set_rng_state(self.get_rng_state())
                result = operator(*host_args, **host_kwargs)
                self.set_rng_state(torch.get_rng_state())
        else:
            result = operator(*host_args, **host_kwargs)
        return _mapped(lambda x: views.to_device(x, self.has_float64), result)

    def _check(self, name, args, kwargs, foreign):
        self.waits += name in _NEED_A_VALUE
        if name in ("index", "index_put_", "_index_put_impl_") and not args[0].is_cpu:
            indices = [index for index in args[1] if index is not None]
            self.waits += any(index.is_cpu or index.dtype == torch.bool for index in indices)
            return
        is_written = name.endswith("_") and any(tensor is args[0] for tensor in foreign)
        if is_written or any(tensor.ndim or name in ("cat", "stack") for tensor in foreign):
            raise RuntimeError(f"{name} got tensors on two devices, {NAME} and cpu")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} got a generator of the CPU for a tensor on {NAME}")


class _Views:
    """The two sides of one operator's tensors."""

    def __init__(self):
        self.foreign, self._tensors, self._storages = [], {}, {}

    def to_host(self, x):
        if isinstance(x, torch.device):
            return torch.device("cpu")
        if not isinstance(x, torch.Tensor):
            return getattr(x, "memory", x)
        if x.is_cpu:
            self.foreign.append(x)
            return x
        storage = x.untyped_storage()
        view = _pointed(torch.empty(0, dtype=x.dtype, device="cpu"), storage.memory, x)
        self._tensors[id(view)], self._storages[storage.memory.data_ptr()] = x, storage
        return view

    def to_device(self, x, has_float64):
        if not isinstance(x, torch.Tensor):
            return x
        if x.dtype == torch.float64 and not has_float64:
            raise TypeError(f"{NAME} has no float64")
        memory = x.untyped_storage()
        if (storage := self._storages.get(memory.data_ptr())) is None:
            where = memory.data_ptr(), torch.device(NAME, 0), memory.nbytes()
            storage = torch._C._construct_storage_from_data_pointer(*where)
            storage.memory = memory  # It keeps the memory alive.
        tensor = self._tensors.get(id(x))
        if tensor is None:
            tensor = torch._C._acc.create_empty_tensor((), x.dtype)
        return _pointed(tensor, storage, x)


def _pointed(tensor, storage, layout):
    geometry = layout.storage_offset(), layout.shape, layout.stride()
    set_storage = _ATEN.set_.source_Storage_storage_offset
    return set_storage.redispatch(_CPU_KERNELS, tensor, storage, *geometry)


def install():
    accelerator, cpu_generator = Accelerator(), torch.Generator
    backend_registration._setup_privateuseone_for_python_backend(NAME, accelerator)
    torch.autograd.set_multithreading_enabled(False)

    class Generator(cpu_generator):  # A back end in Python cannot have a generator class.
        def __new__(cls, device="cpu"):
            return cpu_generator("cpu")

    torch.Generator = Generator
    everything, aten = accelerator._libraries
    everything.fallback(accelerator.run, "PrivateUse1")
    everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name, _, overload in (entry.partition(".") for entry in _DIRECT.split()):
        operator = getattr(getattr(_ATEN, name), overload or "default")
        aten.impl(operator, lambda *a, _=operator, **k: accelerator.run(_, *a, **k), "PrivateUse1")
    return accelerator
