"""A sampler's draws: each parameter alone, in pairs, and in the order they were drawn."""

from itertools import combinations
from typing import Any

import numpy as np

from calframe._base.arrays import Array, spread
from calframe._data.variables import Variable
from calframe._report.sheet import Sheet, scale_axis
from calframe._report.style import BLUE, COLOURS, INK, SKY
from calframe._storage.fitted_model import FittedModel
from calframe._storage.record import Record

# How much of the draws is shown. Chosen, to keep the page small and legible.
_MOST_PAIRS, _MOST_DOTS, _MOST_STEPS, _MOST_CHAINS = 6, 800, 250, 4


def _sampled(fitted: FittedModel) -> list[tuple[Variable, Array]]:
    """The parameters that are not fixed, with their draws (chains, draws)."""
    variables = [v for v in fitted.space.variables if v.low < v.high]
    return [(v, fitted.chains[v.name]) for v in variables if v.name in fitted.chains]


def _warped(variable: Variable, draws: Array) -> Array:
    return np.log(draws.ravel()) if variable.log else draws.ravel()


def draw_posterior(result: Record, fitted: FittedModel) -> Sheet | None:
    if "r_hat" not in result.diagnostics or not (sampled := _sampled(fitted)):
        return None
    caption = (
        "Where each parameter's draws fall. Draws that pile up at a bound, or fill the whole "
        "range, mean that the bounds and the prior are deciding the answer."
    )
    sheet, key = Sheet.of(len(sampled), "Posterior", caption), dict[str, Any]()
    for variable, draws in sampled:
        name = variable.name
        axes = sheet.panel(name, "draws (%)", f"A histogram of the draws of {name}")
        if variable.levels:
            heights = [100 * np.mean(draws == level) for level in variable.levels]
            width = 0.6 * np.diff(variable.levels).min()
            key["draws"] = axes.bar(variable.levels, heights, width, color=SKY)
        else:
            values = _warped(variable, draws)
            reach = max(np.ptp(values), 1e-12 * np.abs(values).max()) or 1e-12
            counts, edges = np.histogram(values, values.min() + np.linspace(0, 1.001, 31) * reach)
            edges = np.exp(edges) if variable.log else edges
            key["draws"] = axes.stairs(100 * counts / draws.size, edges, fill=True, color=SKY)
            key["estimate"] = axes.axvline(result.theta[name], color=INK, linewidth=1.2)
            for end in result.interval.get(name, ()):
                key["95% interval"] = axes.axvline(end, color=INK, linewidth=0.9, linestyle=":")
        scale_axis(axes.xaxis, variable, draws)
    sheet.key(key)
    return sheet


def draw_pairs(fitted: FittedModel) -> Sheet | None:
    sampled = [(v, draws) for v, draws in _sampled(fitted) if np.ptp(draws)]
    if len(sampled) < 2:
        return None
    correlation: Any = np.corrcoef([_warped(*parameter) for parameter in sampled])
    pairs = list(combinations(range(len(sampled)), 2))
    caption = (
        "The draws of two parameters together. A tilted or curved cloud means that one can make "
        "up for the other, so the data fix their combination better than either."
    )
    if len(pairs) > _MOST_PAIRS:
        caption += f" These are the {_MOST_PAIRS} most correlated of {len(pairs)} pairs."
        pairs = sorted(pairs, key=lambda pair: -abs(correlation[pair]))[:_MOST_PAIRS]
    sheet = Sheet.of(len(pairs), "Posterior pairs", caption, title=1, key=0)
    rows, rng = spread(sampled[0][1].size, _MOST_DOTS), np.random.default_rng(0)
    for pair in pairs:
        x, y = both = [sampled[i] for i in pair]
        ordered = not any(variable.labels for variable, _ in both)
        title = f"correlation {correlation[pair]:.2f}".replace("-", "−") if ordered else ""
        words = f"The draws of {y[0].name} against those of {x[0].name}. {title}"
        axes = sheet.panel(x[0].name, y[0].name, words.strip(), title)
        # Draws of a level are shaken apart, or they would hide each other.
        gaps = [np.diff(v.levels).min() if v.levels else 0 for v, _ in both]
        points = [
            draws.ravel()[rows] + gap * rng.uniform(-0.2, 0.2, len(rows))
            for gap, (_, draws) in zip(gaps, both, strict=True)
        ]
        axes.plot(*points, "o", color=BLUE, markersize=3, mew=0, alpha=0.35)
        scale_axis(axes.xaxis, *x)
        scale_axis(axes.yaxis, *y)
    return sheet


def draw_traces(result: Record, fitted: FittedModel) -> Sheet | None:
    if "r_hat" not in result.diagnostics or not (sampled := _sampled(fitted)):
        return None
    caption = (
        "The draws in order, with a colour for each chain. Chains that have converged overlap "
        "like noise, without drifts or long flat stretches, and have an R-hat under 1.01."
    )
    if (count := len(sampled[0][1])) > _MOST_CHAINS:
        caption += f" {_MOST_CHAINS} of the {count} chains are drawn."
    sheet = Sheet.of(len(sampled), "Traces", caption, title=1, key=0)
    for variable, draws in sampled:
        r_hat = result.diagnostics.get("r_hat", {}).get(variable.name)
        title = "" if r_hat is None else f"R-hat {r_hat:.3f}"
        axes = sheet.panel("draw", variable.name, f"The chains of {variable.name}. {title}", title)
        steps = spread(draws.shape[1], _MOST_STEPS)
        for chain, colour in zip(draws[:_MOST_CHAINS], COLOURS, strict=False):
            axes.plot(steps, chain[steps], color=colour, linewidth=0.6, alpha=0.75)
        scale_axis(axes.yaxis, variable, draws)
    return sheet
