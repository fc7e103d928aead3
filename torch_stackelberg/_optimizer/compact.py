"""A control in a checkpoint, which takes no memory for its zeros or for rows that are equal."""

import copy
import traceback
from typing import Any

import torch
from torch import Tensor


class ExpandedTensor(Tensor):
    """An expanded view that gets memory of its own once `torch.distributed.checkpoint` asks for it.

    Its loaders write into the tensors of a `state_dict()`, which an expanded view does not allow.
    Results of operations, copies and saved files hold plain tensors.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __get_tensor_shard__(self, index: Any) -> Tensor:
        self.data = self.detach().contiguous()
        return self.detach()

    def copy_(self, other: Tensor, non_blocking: bool = False) -> Tensor:
        self.__get_tensor_shard__(None).copy_(other, non_blocking)
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return copy.deepcopy(self.detach(), memo)


def may_be_broadcast() -> bool:
    """Whether torch's `get_state_dict` is asking for the state.

    Its counterpart may broadcast each tensor from rank 0, which garbles an expanded view.
    """
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "torch.distributed.checkpoint.state_dict" in modules
