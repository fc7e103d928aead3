"""Image folders, corruptions and pretrained backbones."""

import copy
from pathlib import Path
from unittest import mock

import pytest
import timm
import torch
from PIL import Image
from torch.utils.data import default_collate
from vision.corruptions import TASKS, corrupt
from vision.data import load_splits
from vision.folders import read_image
from vision.images import Images
from vision.models import build_model
from vision.saving import SavedModel, load_model, save_model

from .pictures import write_colours


def folders():
    return load_splits("folder", "images", 8, 6, 0)


def test_an_image_is_decoded_only_when_it_is_asked_for():
    write_colours(Path("images"), train="abc", val="bc", test="c")
    decode = Image.Image.convert
    with mock.patch.object(Image.Image, "convert", autospec=True, side_effect=decode) as spy:
        pool, _, _ = folders()
        train = pool.corrupted("spurious", size=30, rate=0, seed=0)
        assert spy.call_count == 0
        assert train[3][0].shape == (3, 8, 8)
        assert spy.call_count == 1


@pytest.mark.parametrize(
    ("parts", "sizes"),
    [({"": "abc"}, [18, 6, 6]), ({"train": "abc", "val": "bc", "test": "c"}, [30, 20, 10])],
)
def test_each_image_keeps_its_class_and_is_in_one_set(parts, sizes):
    write_colours(Path("images"), **parts)
    sets = folders()
    assert [len(images) for images in sets] == sizes
    for images in sets:
        x, y = default_collate(list(images))
        assert torch.equal(x.mean((2, 3)).argmax(1), y)
    assert len({images.source.samples[row] for images in sets for row in images.rows}) == sum(sizes)


def test_a_file_that_is_no_image_is_named_at_once():
    write_colours(Path("images"), train="ab", test="ab")
    Path("images/test/b/3.png").write_text("<html>")
    with pytest.raises(ValueError, match="3.png is not a readable image"):
        folders()


def test_a_class_without_training_images_is_named():
    write_colours(Path("images"), train="ab", val="bc")
    with pytest.raises(ValueError, match=r"training folder lacks: \['c'\]"):
        folders()


@pytest.mark.parametrize("task", TASKS)
def test_lazy_corruption_equals_that_in_memory(task):
    x, y = torch.rand(200, 3, 4, 4), torch.arange(200) % 4
    options = {"size": 150, "rate": 0.4, "seed": 1}
    lazy = default_collate(list(Images.of(x, y).corrupted(task, **options)))
    torch.testing.assert_close(lazy, corrupt(task, x, y, **options), rtol=0, atol=0)


def test_the_spurious_pixel_names_the_class_and_leaves_the_source_alone():
    x, y = torch.zeros(1000, 3, 4, 4), torch.arange(1000) % 10
    pixels = corrupt("spurious", x, y, size=1000, rate=0, seed=0)[0].flatten(2)
    assert pixels.sum(2).eq(1).all()
    assert 980 < (pixels[:, 2].argmax(1) == y).sum() < 1000
    assert not x.any()


def saved_backbone(architecture, **settings):
    model = timm.create_model(architecture, pretrained_cfg_overlay=settings)
    timm.models._hub.save_for_hf(model, "backbone", safe_serialization=True)
    return model.eval()


@pytest.mark.parametrize("channels", [1, 3])
def test_a_backbone_has_its_weights_and_its_normalisation(channels):
    original = saved_backbone("test_resnet", mean=(0.1, 0.2, 0.3), std=(0.5, 0.25, 2.0))
    model = copy.deepcopy(build_model("backbone", (channels, 16, 16), 7))
    assert model.training
    x = torch.rand(2, channels, 16, 16)
    red, green, blue = x.expand(-1, 3, -1, -1).unbind(1)
    normalised = torch.stack([2 * (red - 0.1), 4 * (green - 0.2), (blue - 0.3) / 2], 1)
    features = original.forward_head(original.forward_features(normalised), pre_logits=True)
    assert model.fc.out_features == 7
    torch.testing.assert_close(model.eval()(x), model.fc(features))


@pytest.mark.parametrize("name", ["backbone", "resnet18"])
def test_timm_alone_reproduces_a_saved_model_with_its_preprocessing(name):
    saved_backbone("test_resnet", mean=(0.1, 0.2, 0.3), std=(0.5, 0.25, 2.0))
    model, classes = build_model(name, (3, 16, 16), 2).eval(), ["café", "tea"]
    saved = SavedModel(model, classes, (3, 16, 16), "bilinear")
    save_model(Path("saved"), saved, name, model.state_dict())
    Image.fromarray(torch.randint(256, (30, 41, 3), dtype=torch.uint8).numpy()).save("new.png")
    theirs = timm.create_model("local-dir:saved", pretrained=True).eval()
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(theirs))
    expected = model(x := read_image("new.png", 16)[None])
    with Image.open("new.png") as image:
        torch.testing.assert_close(theirs(prepare(image)[None]), expected)
    torch.testing.assert_close(load_model(Path("saved")).model(x), expected)
    assert theirs.pretrained_cfg["label_names"] == load_model(Path("saved")).classes == classes


def test_a_folder_without_a_saved_model_is_named():
    with pytest.raises(ValueError, match="runs is not a model that image_classification.py"):
        load_model(Path("runs"))


def test_a_backbone_for_one_size_says_which():
    saved_backbone("test_vit3")
    with pytest.raises(ValueError, match="Set image_size=160"):
        build_model("backbone", (3, 32, 32), 2)


@pytest.mark.parametrize(
    ("name", "message"),
    [("resnet50", "full name .* timm/resnet18"), ("timm/no/such", "'timm/no/such' could not be")],
)
def test_a_wrong_name(name, message):
    with pytest.raises(ValueError, match=message):
        build_model(name, (3, 32, 32), 2)
