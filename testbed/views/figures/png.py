"""A figure's pixels as a PNG file.

Pillow tries several filters on each row, which doubles the time and makes a plot's file no smaller.
"""

import struct
import zlib

import numpy as np
from PIL import Image

_INCHES_PER_METRE = 1 / 0.0254


def encoded(rgba: memoryview, dpi: float) -> bytes:
    """`rgba` is (rows, columns, 4) bytes. Its opacity is left out."""
    height, width = (pixels := np.asarray(rgba)).shape[:2]
    rgb = Image.frombuffer("RGBX", (width, height), pixels).tobytes("raw", "RGB")
    rows = np.zeros((height, 1 + 3 * width), dtype=np.uint8)  # each begins with 0, for no filter
    rows[:, 1:] = np.frombuffer(rgb, dtype=np.uint8).reshape(height, -1)
    per_metre = round(dpi * _INCHES_PER_METRE)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),  # 8 bits each of red, green and blue
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT" + zlib.compress(rows.data, 1),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
