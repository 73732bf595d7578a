"""Previews: pictures side by side, under their labels."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_WIDEST_PANEL = 1280
_LETTERS_ACROSS, _SMALLEST_LETTERS = 24, 11  # a panel; and their height in pixels


def write_panels(
    path: Path, panels: Mapping[str, np.ndarray], *, aspect: float = 1, caption: Sequence[str] = ()
) -> None:
    """Write uint8 `(H, W, 3)` pictures whose pixels are `aspect` times as wide as they are high."""
    images = [Image.fromarray(pixels) for pixels in panels.values()]
    images = [image.resize((max(1, round(image.width * aspect)), image.height)) for image in images]
    images = [image.reduce(-(-image.width // _WIDEST_PANEL)) for image in images]
    size = max(_SMALLEST_LETTERS, images[0].width // _LETTERS_ACROSS)
    font, margin = ImageFont.load_default(size), size // 3
    longest_label = round(max(map(font.getlength, panels))) + 2 * margin
    width, height = (side * -(-longest_label // images[0].width) for side in images[0].size)
    letters = int(len(panels) * width / font.getlength("0"))
    lines = [line for text in caption for line in textwrap.wrap(text, letters)]
    strip = size + 2 * margin
    sheet = Image.new("RGB", (len(panels) * width, strip * (1 + len(lines)) + height), "white")
    draw = ImageDraw.Draw(sheet)
    for k, (label, image) in enumerate(zip(panels, images)):
        sheet.paste(image.resize((width, height), Image.Resampling.NEAREST), (k * width, strip))
        draw.text((k * width + margin, margin // 2), label, "black", font)
    for k, line in enumerate(lines, 1):
        draw.text((margin, height + k * strip + margin), line, "black", font)
    sheet.save(path, compress_level=1)
