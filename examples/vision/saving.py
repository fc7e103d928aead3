"""A trained classifier as a folder in timm's layout: model.safetensors and config.json.

The config holds the class names and the preprocessing. timm itself can load the folder of any
model but `mlp` and `cnn`, which exist only here.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from .models import OWN_MODELS, build_model
from .pretrained import load_pretrained


@dataclass
class SavedModel:
    model: nn.Module  # Takes images in [0, 1]
    classes: list[str]
    shape: tuple[int, ...]  # Channels, height and width
    interpolation: str


def save_model(folder: Path, saved: SavedModel, name: str, weights: dict[str, Tensor]) -> None:
    """`name` is the config's `model`. The weights are passed apart, since it may be sharded."""
    channels, height, width = saved.shape
    source: dict[str, Any] = getattr(saved.model, "pretrained_cfg", {})
    mean, deviation = source.get("mean", [0.0] * channels), source.get("std", [1.0] * channels)
    kept = {key: source[key] for key in ("first_conv", "classifier") if key in source}
    config: dict[str, Any] = {
        "architecture": source.get("architecture", name),
        "num_classes": len(saved.classes),
        "label_names": saved.classes,
        "model_args": _model_args(name, channels),
        "image_channels": channels,  # A pretrained model gets a grey image in all its channels.
        "is_pretrained": name not in OWN_MODELS,
        "pretrained_cfg": {
            **kept,
            "input_size": [len(mean), height, width],
            "interpolation": saved.interpolation,
            "crop_pct": 1.0,
            "crop_mode": "center",
            "mean": mean,
            "std": deviation,
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    save_file({k: x.cpu().contiguous() for k, x in weights.items()}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n")


def load_model(folder: Path) -> SavedModel:
    """The model comes in evaluation mode, on the CPU."""
    try:
        config = json.loads((folder / "config.json").read_bytes())
        classes, preprocessing = config["label_names"], config["pretrained_cfg"]
        shape = config["image_channels"], *preprocessing["input_size"][1:]
        if config["is_pretrained"]:
            model = load_pretrained(str(folder), shape, len(classes))
        else:
            model = build_model(config["architecture"], shape, len(classes))
        model.load_state_dict(load_file(folder / "model.safetensors"))
    except (OSError, KeyError, RuntimeError, SafetensorError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{folder} is not a model that image_classification.py has saved. Give the folder that "
            f"it printed, such as runs/digits/model. The cause: {error!r}"
        ) from None
    return SavedModel(model.eval(), classes, shape, preprocessing["interpolation"])


def _model_args(name: str, channels: int) -> dict[str, Any]:
    """What timm needs, beside the architecture's name, in order to build the same layers."""
    if name in OWN_MODELS:
        return {"in_chans": channels}
    from timm.models import load_model_config_from_hf

    if Path(name).is_dir():
        args = json.loads((Path(name) / "config.json").read_bytes()).get("model_args") or {}
    else:
        args = load_model_config_from_hf(name)[2]
    return {key: value for key, value in args.items() if key != "num_classes"}
