"""A pretrained backbone from timm, with a new output layer."""

import functools
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn


def load_pretrained(name: str, shape: tuple[int, ...], classes: int) -> nn.Module:
    """`name` is on Hugging Face, or is a folder. The model takes grey or RGB images in [0, 1]."""
    import timm

    source = "local-dir" if Path(name).is_dir() else "hf-hub"
    try:
        model = timm.create_model(f"{source}:{name}", pretrained=True, num_classes=classes)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"model={name!r} could not be loaded as a timm model. Check the name against "
            f"https://huggingface.co/timm, and your connection. The cause: {error!r}"
        ) from None
    trained_on = cast(dict[str, Any], model.pretrained_cfg)
    model.register_forward_pre_hook(
        functools.partial(_normalise, trained_on["mean"], trained_on["std"])
    )
    try:
        with torch.no_grad():
            model.eval()(torch.zeros(1, *shape))
    except (AssertionError, RuntimeError) as error:
        raise ValueError(
            f"model={name!r} does not take images of shape {tuple(shape)}. Set "
            f"image_size={trained_on['input_size'][-1]}, which it was trained on. "
            f"The cause: {error}"
        ) from None
    return model.train()


def _normalise(
    mean: list[float], deviation: list[float], _: nn.Module, inputs: tuple[Tensor]
) -> Tensor:
    """A grey image is broadcast to the three channels."""
    (images,) = inputs
    shift, scale = images.new_tensor([mean, deviation])[..., None, None]
    return (images - shift) / scale
