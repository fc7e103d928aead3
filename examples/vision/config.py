"""The settings of the image example: defaults, then a YAML file, then `key=value` overrides."""

import codecs
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException


@dataclass
class Stackelberg:
    """Options of StackelbergOptimizer. None leaves one to the optimizer."""

    target: float | None = None
    algorithm: str | None = None
    slices: int | None = None
    leader: list[str] | None = None
    alpha: float | None = None
    beta: float | None = None
    plan_every: int | None = None
    budget: float | None = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass
class Config:
    dataset: str = "digits"  # digits, fashion_mnist, cifar10 or folder
    root: str = "data"  # Where downloads go, or the folder of images
    image_size: int | None = None
    task: str = "flip"  # How the training set is spoilt: see corruptions.py
    corruption_rate: float = 0.4
    train_size: int = 20_000
    val_size: int = 200
    model: str = "mlp"  # mlp, cnn, resnet18, or a pretrained one such as timm/resnet18.a1_in1k
    steps: int = 1000
    batch_size: int = 128  # Over all ranks
    lr: float = 2e-3
    fine_tune_steps: list[int] = field(default_factory=lambda: [50])  # The rival's lengths
    shard: bool = False  # Under torchrun: FSDP2 in place of DistributedDataParallel
    workers: int = 0  # Processes per rank that read the training images
    seed: int = 0
    output: str = "runs/image_classification"
    checkpoint_every: int = 250
    timeout: float = 120.0  # Seconds to wait for another rank
    stackelberg: Stackelberg = field(default_factory=Stackelberg)


def load_config(path: Path | None, overrides: list[str]) -> Config:
    """Any fault is a ValueError that names its source."""
    merged, source = OmegaConf.structured(Config), str(path)
    try:
        if path is not None:
            merged = _merge(merged, _read(path))
        for source in overrides:
            if "=" not in source:
                raise ValueError("an override has the form key=value, such as steps=500")
            merged = _merge(merged, OmegaConf.from_dotlist([source]))
        config = cast(Config, OmegaConf.to_object(merged))
    except ConfigKeyError as error:
        known = ", ".join(key.name for key in fields(error.object_type or Config))
        raise ValueError(
            f"{source}: unknown key {error.full_key!r}. The keys are {known}."
        ) from None
    except (OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        raise ValueError(f"{source}: {error}") from None
    _check_ranges(config)
    return config


def _merge(settings: DictConfig, new: DictConfig) -> DictConfig:
    if isinstance(steps := new.get("fine_tune_steps"), int):
        new.fine_tune_steps = [steps]
    elif "fine_tune_steps" in new and not OmegaConf.is_list(steps):
        raise ValueError("fine_tune_steps takes a number, or a list such as [20,50]")
    return cast(DictConfig, OmegaConf.merge(settings, new))


def _read(path: Path) -> DictConfig:
    content = OmegaConf.create(_decode(path.read_bytes()))
    if not isinstance(content, DictConfig):
        raise ValueError("the file must hold lines of the form `key: value`")
    if not content:
        raise ValueError(
            "the file holds no settings. Add lines such as `steps: 500`, or leave the file out to "
            "run the defaults"
        )
    return content


def _decode(raw: bytes) -> str:
    """UTF-8, or whichever encoding a byte-order mark declares."""
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw:
        raise ValueError("this looks like UTF-16 without a byte-order mark. Save it as UTF-8")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is in an unknown encoding. Save the file as UTF-8") from None


def _check_ranges(config: Config) -> None:
    positive = (
        "train_size",
        "val_size",
        "steps",
        "batch_size",
        "lr",
        "checkpoint_every",
        "timeout",
    )
    for name in (*positive, "image_size"):
        if (value := getattr(config, name)) is not None and not value > 0:
            raise ValueError(f"{name}={value} is out of range. Use a number above 0.")
    if not all(isinstance(steps, int) and steps > 0 for steps in config.fine_tune_steps):
        raise ValueError(
            f"fine_tune_steps={config.fine_tune_steps} is out of range. List numbers above 0, such "
            "as [20,50], or [] for no fine-tuning."
        )
    if config.workers < 0:
        raise ValueError(f"workers={config.workers} is out of range. Use 0 or more.")
    if not 0 <= config.corruption_rate <= 1:
        raise ValueError(f"corruption_rate={config.corruption_rate} is out of range. Use 0 to 1.")
