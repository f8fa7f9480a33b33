"""The shortcuts on a figure's way to its files change nothing in them."""

import io
from contextlib import nullcontext

import numpy as np
import pytest
from PIL import Image

from testbed.views.figures import lettering, png, style


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (40, 301)])
def test_pillow_reads_the_same_pixels_and_resolution(shape):
    pixels = np.random.default_rng(0).integers(256, size=(*shape, 4), dtype=np.uint8)
    file = png.encoded(pixels.data, 200)
    Image.open(io.BytesIO(file)).verify()
    image = Image.open(io.BytesIO(file))
    assert np.array_equal(image, pixels[..., :3])
    assert image.info["dpi"] == pytest.approx((200, 200), abs=0.02)


def test_remembered_fonts_give_the_same_files(monkeypatch):
    def draw(figure):
        for k, weight in enumerate(["normal", "bold", "normal"]):
            figure.text(0.1, 0.2 + k / 4, "speed скорость", weight=weight)

    files = style.render("words", draw, 1.5)
    monkeypatch.setattr(lettering, "fonts_found_once", nullcontext)
    assert style.render("words", draw, 1.5) == files
