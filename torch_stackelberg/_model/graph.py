"""What a loss's autograd graph says about how it may be differentiated."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.nn import Parameter
from torch.nn.attention import SDPBackend, sdpa_kernel


@dataclass(frozen=True)
class Graph:
    # A custom function's backward pass may not be differentiable, and need not say so.
    has_custom_function: bool
    # Reentrant checkpointing hides parameters from `autograd.grad`; it needs `backward()`. So does
    # gradient caching, which reaches them from a hook on a detached tensor.
    is_reentrant: bool


def inspect_graph(loss: Tensor) -> Graph:
    seen, pending = set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(child for child, _ in node.next_functions)
    custom = [n.name() for n in seen if isinstance(n, BackwardCFunction) or "CppNode" in n.name()]
    ends = [loss, *(node.variable for node in seen if hasattr(node, "variable"))]
    is_cached = any(x.is_leaf and x._backward_hooks for x in ends if not isinstance(x, Parameter))
    return Graph(bool(custom), is_cached or any("Checkpoint" in name for name in custom))


def plain_attention() -> AbstractContextManager[None]:
    """Fused attention kernels have no second derivative; the plain formula has."""
    return sdpa_kernel(SDPBackend.MATH)
