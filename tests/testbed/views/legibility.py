"""What a journal asks of a figure, checked on what is really drawn."""

import io
from itertools import combinations
from unittest import mock

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, Bbox
from pypdf import PdfReader


def drawn_texts(figure):
    seen, draw = [], Text.draw
    with mock.patch.object(Text, "draw", lambda text, renderer: (seen.append(text), draw(text, renderer))):
        figure.savefig(io.BytesIO(), format="raw")
    return [text for text in seen if text.get_visible() and text.get_text().strip()]


def outline(text):
    """Its turned box, less half a point."""
    centre, angle = text.get_window_extent().get_points().mean(axis=0), text.get_rotation()
    text.set_rotation(0)
    size = text.get_window_extent().size - text.figure.dpi / 72
    text.set_rotation(angle)
    place = Affine2D().translate(-0.5, -0.5).scale(*size).rotate_deg(angle).translate(*centre)
    return Path.unit_rectangle().transformed(place)


def grey(colour, alpha=None):
    *parts, opacity = to_rgba(colour, alpha)
    return 1 - opacity * (1 - np.dot(parts, [0.299, 0.587, 0.114]))


def in_grey(artist):
    """Its form, and its lightness."""
    if not isinstance(artist, Line2D):
        return ("box", artist.get_hatch()), grey(np.ravel(artist.get_facecolor())[:4])
    line = artist.get_linestyle() != "None" and (
        str(artist._unscaled_dash_pattern),
        artist.get_linewidth() > 2,
    )
    hollow = artist.get_fillstyle() == "none" or grey(artist.get_markerfacecolor()) > 0.99
    return (line, artist.get_marker(), hollow), grey(artist.get_color(), artist.get_alpha())


def named(figure):
    """The groups of artists that a reader must tell apart, by their labels."""
    for legend in [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]:
        yield dict(zip((text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True))
    for axes in figure.axes:
        keyed = {text.get_text() for text in axes.texts if not text.get_clip_on()}
        yield {a.get_label(): a for a in (*axes.lines, *axes.collections) if a.get_label() in keyed}


def faults(figure):
    texts = drawn_texts(figure)
    outlines = {text: outline(text) for text in texts}
    boxes = {text: Bbox([path.vertices.min(0), path.vertices.max(0)]) for text, path in outlines.items()}
    found = [f"{text.get_text()!r} is too small" for text in texts if text.get_fontsize() < 7]
    for text, box in boxes.items():
        frame = text.get_clip_box() if text.get_clip_on() and text.get_clip_box() else figure.bbox
        if not all(frame.padded(1).contains(*corner) for corner in box.corners()):
            found.append(f"{text.get_text()!r} is clipped")
    for a, b in combinations(texts, 2):
        if boxes[a].overlaps(boxes[b]) and outlines[a].intersects_path(outlines[b]):
            found.append(f"{a.get_text()!r} overlaps {b.get_text()!r}")
    for axes in figure.axes:
        inside = {text: part for text in texts if (part := Bbox.intersection(boxes[text], axes.bbox))}
        for line in (line for line in axes.lines if inside and line.get_linestyle() != "None"):
            path = line.get_transform().transform_path(line.get_path()).cleaned(remove_nans=True)
            for piece in (Path(part) for part in path.to_polygons(closed_only=False) if len(part) > 1):
                crossed = [t for t, box in inside.items() if piece.intersects_bbox(box, filled=False)]
                found += [f"a line crosses {text.get_text()!r}" for text in crossed]
    for group in named(figure):
        looks = {label: in_grey(artist) for label, artist in group.items() if artist.get_visible()}
        for (a, (form, shade)), (b, (other, lighter)) in combinations(looks.items(), 2):
            if form == other and form[:2] != (False, "None") and abs(shade - lighter) < 0.15:
                found.append(f"{a!r} and {b!r} are alike in grey")
    return sorted(set(found))


def pdf_faults(content, inches):
    (page,) = PdfReader(io.BytesIO(content)).pages
    resources = page["/Resources"]
    found = [f"it is {page.mediabox.width} points wide"] * (abs(page.mediabox.width - 72 * inches) > 0.01)
    for font in (font.get_object() for font in resources["/Font"].values()):
        parts = [part.get_object() for part in font.get("/DescendantFonts", [font])]
        if font["/Subtype"] == "/Type3" or any("/FontFile2" not in p["/FontDescriptor"] for p in parts):
            found.append(f"a font of {font['/Subtype']} is not embedded as TrueType")
    kinds = [item.get_object()["/Subtype"] for item in resources["/XObject"].values()]
    return found + ["it holds pixels"] * ("/Image" in kinds) + ["it has no text"] * (not page.extract_text())
