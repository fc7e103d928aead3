"""What the image example keeps for each of the two optimizers."""

from dataclasses import dataclass, field

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


@dataclass
class Run:
    model: nn.Module
    replica: nn.Module  # The model inside DistributedDataParallel, or the model itself
    optimizer: Optimizer
    scheduler: LRScheduler
    curve: list[list[float]] = field(default_factory=list)  # Step, training and validation loss
