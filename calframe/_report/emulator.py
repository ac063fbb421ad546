"""The emulator's leave-one-out predictions against the runs that it stands in for."""

from collections.abc import Mapping

import numpy as np

from calframe._base.arrays import Array, spread
from calframe._report.sheet import MOST_PANELS, Sheet
from calframe._report.style import BLUE

# The runs that are drawn over all panels. Chosen.
_MOST_DRAWN = 2400
# The most runs in one panel, and the number up to which dots are large. Chosen.
_MOST_IN_PANEL, _FEW_DOTS = 800, 100


def draw_checks(checks: Mapping[str, Array]) -> Sheet | None:
    usable = {name: pairs[:, np.isfinite(pairs).all(axis=0)] for name, pairs in checks.items()}
    names = [name for name, pairs in usable.items() if pairs.size]
    if not names:
        return None
    caption = (
        "Each simulator run against the emulator's prediction of it from the other runs. The "
        "nearer the points lie to the line, the better the emulator stands in for the simulator."
    )
    if len(names) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(names)} responses are drawn."
        names = names[:MOST_PANELS]
    most = min(_MOST_DRAWN // len(names), _MOST_IN_PANEL)
    if any(usable[name].shape[1] > most for name in names):
        caption += " A sample is drawn, with the worst misses in it."
    sheet = Sheet.of(len(names), "Emulator", caption, title=1, key=0)
    for name in names:
        run, predicted = usable[name]
        misses = np.abs(run - predicted)
        title = f"rms error {np.sqrt(np.mean(misses**2)):.3g}"
        words = f"Leave-one-out predictions of {name} against the simulator's runs: {title}"
        axes = sheet.panel(f"simulated {name}", "emulated", words, title)
        rows = np.union1d(spread(len(run), most), np.argsort(misses)[-5:])
        ends = [usable[name].min(), usable[name].max()]
        axes.plot(ends, ends, color="0.4", linewidth=0.8)
        size = 4.5 if len(rows) <= _FEW_DOTS else 3
        axes.plot(run[rows], predicted[rows], "o", color=BLUE, markersize=size, mew=0, alpha=0.6)
    return sheet
