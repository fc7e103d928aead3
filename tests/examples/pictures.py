"""Image folders whose classes a, b and c are red, green and blue."""

from PIL import Image


def write_colours(root, **parts):
    for part, classes in parts.items():
        for name in classes:
            (folder := root / part / name).mkdir(parents=True)
            for k in range(10):
                colour = tuple(200 * (channel == name) + 5 * k for channel in "abc")
                Image.new("RGB", (20 + k, 24), colour).save(folder / f"{k}.png")
