"""The plots' colours, which style.css repeats, and the PNG palette made of them."""

import numpy as np
from PIL import Image, ImageColor

WHITE = "#ffffff"
INK = "#1b2430"
MUTED = "#5d6877"
RULE = "#c9cfd8"
GRID = "#eceff3"
FAIR = "#2166b0"
BAND = "#d9e7f6"
THRESHOLD = "#e0efe5"
FLAG = "#c4231b"
CAUTION = "#a86400"
GAP = "#fdf0d5"
SPECIAL = "#7b52ab"
OTHER_COUPONS = ("#0f8a7b", CAUTION, SPECIAL, MUTED)

_SHADES = 14


def palette() -> Image.Image:
    """Each colour, and the shades between it and the colours that it is drawn on.

    A saved plot has only these, so any other colour comes out as the nearest of them.
    """
    pairs = [(colour, WHITE) for colour in (INK, FAIR, FLAG, *OTHER_COUPONS)]
    pairs += [(INK, BAND), (FAIR, BAND), (FLAG, BAND), (INK, THRESHOLD), (INK, FAIR), (INK, FLAG)]
    shades = [
        np.linspace(ImageColor.getrgb(colour), ImageColor.getrgb(ground), _SHADES, endpoint=False)
        for colour, ground in pairs
    ]
    plain = [ImageColor.getrgb(colour) for colour in (WHITE, RULE, GRID, BAND, THRESHOLD, GAP)]
    holder = Image.new("P", (1, 1))
    holder.putpalette(np.concatenate([plain, *shades]).round().astype(np.uint8).tobytes())
    return holder
