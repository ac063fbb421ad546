"""Cuts a figure into one small SVG image for each panel.

Text is left for the browser to set, so it shows any script that the reader has a font for.
"""

import base64
import io
import re
import warnings
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from matplotlib import rc_context
from matplotlib.transforms import Bbox

from calframe._report.sheet import Sheet

_POINTS, _PIXELS = 72, 96  # in an inch
_EXCESS = re.compile(r"(\.\d\d)\d+")


@dataclass(frozen=True)
class Image:
    """An image's data address, its size in pixels, and what it shows in words."""

    source: str
    width: int
    height: int
    description: str


def cut(sheet: Sheet) -> tuple[list[Image], Image | None]:
    """The images of the panels, and that of the legend if there is one."""
    for number, artist in enumerate([*sheet.axes, *sheet.legends]):
        artist.set_gid(f"part{number}")
    settings = {"svg.fonttype": "none", "svg.hashsalt": "calframe", "savefig.bbox": None}
    with rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        sheet.savefig(file := io.BytesIO(), format="svg")
    root = ElementTree.fromstring(file.getvalue())
    _shrink(root)
    # A marker is defined where it is first used, and other panels refer to that.
    shared: list[Element] = []
    for parent in list(root.iter()):
        for definitions in parent.findall("defs"):
            shared.extend(definitions)
            parent.remove(definitions)
    parts = {group.get("id"): group for group in root.iter("g")}
    height = sheet.get_figheight()

    def image(number: int, cell: Bbox, description: str) -> Image:
        box = (cell.x0, height - cell.y1, cell.width, cell.height)
        svg = Element("svg", xmlns="http://www.w3.org/2000/svg")
        svg.set("viewBox", " ".join(f"{_POINTS * side:.2f}" for side in box))
        part = parts[f"part{number}"]
        values = " ".join(
            element.get("href") or element.get("clip-path") or "" for element in part.iter()
        )
        used = {None, *re.findall(r"#(\w+)", values)}
        SubElement(svg, "defs").extend([element for element in shared if element.get("id") in used])
        svg.append(part)
        source = base64.b64encode(ElementTree.tostring(svg)).decode()
        size = round(_PIXELS * cell.width), round(_PIXELS * cell.height)
        return Image(f"data:image/svg+xml;base64,{source}", *size, description)

    panels = [image(i, sheet.cells[i], words) for i, words in enumerate(sheet.descriptions)]
    if not sheet.legends:
        return panels, None
    legend = sheet.legends[0]
    # The frame is unseen, but drawing has placed it, in points.
    frame = Bbox(legend.get_frame().get_bbox().get_points() / _POINTS).padded(0.02)
    labels = ", ".join(text.get_text() for text in legend.get_texts())
    return panels, image(len(panels), frame, f"Key: {labels}")


def _shrink(root: Element) -> None:
    """Drop namespaces, needless digits, and the style that each marker of a line repeats."""
    for element in root.iter():
        element.tag, element.tail = element.tag.rpartition("}")[2], None
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.items()}
        for key in {"d", "x", "y"} & set(element.attrib):
            element.set(key, " ".join(_EXCESS.sub(r"\1", element.attrib[key]).split()))
    for group in root.iter("g"):
        styles = {child.get("style") if child.tag == "use" else None for child in group}
        if len(styles) == 1 and (style := styles.pop()) and "style" not in group.attrib:
            group.set("style", style)
            for child in group:
                del child.attrib["style"]
