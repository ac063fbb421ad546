"""Heat conduction in a rod: python solver.py DECK. It knows nothing of calframe.

The rod starts at the ambient temperature. From time 0 its base is held hot, its side loses heat to
the air and its tip is insulated, so that u, the temperature above ambient, follows

    du/dt = diffusivity * d²u/dz² - loss * u.

The deck has a keyword and a number on each line, and a line `report TIME` for each row wanted in
output.csv, which gives the temperature at the sensor.
"""

import sys
from bisect import bisect_left

KEYWORDS = (
    "length",
    "sensor",
    "ambient",
    "base",
    "diffusivity",
    "loss",
    "cells",
    "duration",
    "steps",
)


def read_deck(path):
    deck, times = {}, []
    with open(path, encoding="utf-8") as file:
        for number, line in enumerate(file, 1):
            if not (words := line.partition("#")[0].split()):
                continue
            try:
                keyword, text = words
                value = float(text)
            except ValueError:
                sys.exit(f"{path}, line {number}: expected a keyword and a number")
            if keyword == "report":
                times.append(value)
            elif keyword in KEYWORDS:
                deck[keyword] = value
            else:
                sys.exit(f"{path}, line {number}: unknown keyword {keyword}")
    if missing := [keyword for keyword in KEYWORDS if keyword not in deck]:
        sys.exit(f"{path}: missing {', '.join(missing)}")
    if deck["diffusivity"] <= 0 or not 0 <= deck["sensor"] <= deck["length"]:
        sys.exit(f"{path}: the diffusivity must be positive, and the sensor on the rod")
    if not all(0 <= time <= deck["duration"] for time in times):
        sys.exit(f"{path}: report times must lie between 0 and the duration")
    return deck, times


def implicit_step(u, coupling, diagonal):
    """Solve diagonal v[i] - coupling (v[i-1] + v[i+1]) = u[i], with v[0] = u[0] and a flat tip."""
    ratios, offsets = [0.0], [u[0]]
    for i in range(1, len(u)):
        lower = 2 * coupling if i == len(u) - 1 else coupling
        pivot = diagonal - lower * ratios[-1]
        ratios.append(coupling / pivot)
        offsets.append((u[i] + lower * offsets[-1]) / pivot)
    for i in range(len(u) - 2, 0, -1):
        offsets[i] += ratios[i] * offsets[i + 1]
    return offsets


def interpolate(points, values, point):
    i = min(max(bisect_left(points, point), 1), len(points) - 1)
    share = (point - points[i - 1]) / (points[i] - points[i - 1])
    return values[i - 1] + share * (values[i] - values[i - 1])


def solve(deck):
    """The times and the sensor's temperatures, by second-order backward differences."""
    cells, steps = int(deck["cells"]), int(deck["steps"])
    dz, dt = deck["length"] / cells, deck["duration"] / steps
    places = [i * dz for i in range(cells + 1)]
    u = [deck["base"] - deck["ambient"]] + [0.0] * cells
    before, history = None, [0.0]
    for _ in range(steps):
        if before is None:
            step, known = dt, u
        else:
            step, known = 2 * dt / 3, [(4 * a - b) / 3 for a, b in zip(u, before, strict=True)]
        coupling = deck["diffusivity"] * step / dz**2
        before, u = u, implicit_step(known, coupling, 1 + 2 * coupling + deck["loss"] * step)
        history.append(interpolate(places, u, deck["sensor"]))
    return [i * dt for i in range(steps + 1)], [deck["ambient"] + rise for rise in history]


def main(path):
    deck, wanted = read_deck(path)
    times, temperatures = solve(deck)
    with open("output.csv", "w", encoding="utf-8") as file:
        file.write("time,temperature\n")
        for time in wanted:
            file.write(f"{time!r},{interpolate(times, temperatures, time)!r}\n")
    print(f"{len(times) - 1} steps, final temperature {temperatures[-1]:.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python solver.py DECK")
    main(sys.argv[1])
