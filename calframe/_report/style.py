"""The look that all pictures share, and labels in which the user's text stays text.

Matplotlib is imported only to draw, and pyplot never, so no display or backend is needed.
"""

import re
from typing import Any

# Okabe and Ito's colours, which stay distinct for the colour-blind.
BLUE, RED, GREEN, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9"
COLOURS = BLUE, RED, GREEN, "#CC79A7", ORANGE, SKY
INK = "#222222"
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.45",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "axes.formatter.limits": (-3, 5),
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.borderaxespad": 0.2,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
}
# The user's settings of these are set aside: the layouts count on the default sizes.
_RESET = ("axes.", "figure.", "font.", "grid.", "legend.", "lines.", "text.", "xtick.", "ytick.")
# XML has no way to write these.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def styled() -> Any:
    """A context, or a decorator, in which matplotlib has this style."""
    from matplotlib import rc_context, rcParamsDefault

    settings: Any = {key: rcParamsDefault[key] for key in rcParamsDefault if key.startswith(_RESET)}
    return rc_context(settings | _STYLE)


def printable(text: str, most: int = 1000) -> str:
    """`text` on one line, its middle left out if it has over `most` characters."""
    text = _UNPRINTABLE.sub(" ", text)
    return text if len(text) <= most else f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"
