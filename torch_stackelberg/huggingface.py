"""For Hugging Face's Trainer and its subclasses, such as TRL's."""

from ._trainers.attach import attach
from ._trainers.finish_callback import FinishCallback

__all__ = ["FinishCallback", "attach"]
