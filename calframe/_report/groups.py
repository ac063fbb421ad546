"""The picture of the values that vary between groups."""

import numpy as np

from calframe._base.arrays import spread
from calframe._report.sheet import Sheet, make_logarithmic, name_rows
from calframe._report.style import BLUE, INK, SKY
from calframe._storage.record import Record

# The groups that are drawn for each parameter, evenly through their order. Chosen.
_MOST_DRAWN = 30


def draw_groups(result: Record) -> Sheet | None:
    if not result.random:
        return None
    first = next(iter(result.random.values()))["values"]
    labels = [sorted(first, key=first.get)[i] for i in spread(len(first), _MOST_DRAWN)]
    caption = (
        "Each group's value with its 95% interval. A group with few measurements is drawn toward "
        "the population's value."
    )
    if len(labels) < len(first):
        caption += f" {len(labels)} of the {len(first):,} groups are drawn."
    sheet = Sheet.of(len(result.random), "Values by group", caption, rows=labels, row_height=0.2)
    for name, random in result.random.items():
        axes = sheet.panel(name, "", f"The value of {name} for each {random['by']}")
        rows, centre = np.arange(len(labels)), result.theta[name]
        reach = 1.96 * random["sd"] * np.array([-1, 1])
        band = centre * np.exp(reach) if random["scale"] == "log" else centre + reach
        ends = np.transpose([random["intervals"][label] for label in labels])
        axes.hlines(rows, *ends, color=BLUE, alpha=0.6)
        key = {
            "group": axes.plot(
                [random["values"][label] for label in labels], rows, "o", color=BLUE
            )[0],
            "population": axes.axvline(centre, color=INK, linewidth=1),
            "95% of groups": axes.axvspan(*band, color=SKY, alpha=0.2, linewidth=0),
        }
        if random["scale"] == "log":
            make_logarithmic(axes.xaxis, [*band, *ends.ravel()])
        name_rows(axes, labels)
    sheet.key(key)
    return sheet
