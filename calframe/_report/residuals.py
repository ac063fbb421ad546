"""The residuals against the fit and in order, their quantiles, and their autocorrelation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from calframe._base.arrays import Array, spread
from calframe._report.sheet import MOST_PANELS, Sheet
from calframe._report.style import BLUE, INK

# The residuals that are drawn over all responses, and the longest lag. Chosen.
_MOST_DRAWN, _MOST_LAGS = 1000, 30
# The fewest residuals that are drawn, and the number below which dots are large. Chosen.
_LEAST_DRAWN, _FEW_DOTS = 5, 150


def draw_residuals(residuals: Mapping[str, Array]) -> Sheet | None:
    names = [
        k
        for k, table in residuals.items()
        if table.shape[1] >= _LEAST_DRAWN and np.isfinite(table).all()
    ]
    if not names:
        return None
    caption = (
        "The measurements less the calibrated simulator, in units of the noise as modelled. If "
        "that model and the simulator are right, they form an even band, follow the straight "
        "line, and have no autocorrelation beyond the grey band. A fan means unequal "
        "noise, and waves mean correlated noise or a discrepancy."
    )
    if len(names) > (most := MOST_PANELS // 8):
        caption += f" The first {most} of {len(names)} responses are drawn."
        names = names[:most]
    sheet = Sheet.of(4 * len(names), "Residuals", caption, key=0, columns=2)
    for name in names:
        fitted, r, group = residuals[name]
        # The largest residuals are always drawn.
        rows = np.union1d(spread(len(r), _MOST_DRAWN // len(names)), np.argsort(-np.abs(r))[:20])
        style = {"color": INK, "markersize": 3.5 if len(rows) < _FEW_DOTS else 2, "alpha": 0.7}
        for label, along in (("calibrated simulator", fitted), ("order", np.arange(len(r)) + 1)):
            axes = sheet.panel(
                label, f"residual of {name}", f"The residuals of {name} against {label}"
            )
            axes.axhline(0, color=BLUE, linewidth=1)
            axes.plot(along[rows], r[rows], "o", **style)  # type: ignore[arg-type]
        scores = ndtri((np.argsort(np.argsort(r)) + 0.5) / len(r))[rows]
        axes = sheet.panel("normal quantile", f"residual of {name}", f"The quantiles of {name}")
        low, middle, high = np.quantile(r, [0.16, 0.5, 0.84])
        axes.axline((0, middle), slope=(high - low) / 2, color=BLUE, linewidth=1)
        axes.plot(scores, r[rows], "o", **style)  # type: ignore[arg-type]
        _autocorrelation(
            sheet.panel("lag", "autocorrelation", f"The autocorrelation of {name}"), r, group
        )
    return sheet


def _autocorrelation(axes: Axes, r: Array, group: Array) -> None:
    r, lags = r - r.mean(), np.arange(1, min(max(len(r) // 4, 2), _MOST_LAGS) + 1)
    sums = [np.where(group[lag:] == group[:-lag], r[lag:], 0) @ r[:-lag] for lag in lags]
    axes.axhspan(-2 / np.sqrt(len(r)), 2 / np.sqrt(len(r)), color=INK, alpha=0.12, linewidth=0)
    axes.vlines(lags, 0, np.array(sums) / (r @ r or 1.0), BLUE, linewidth=2)
    axes.set(xlim=(0, lags[-1] + 1), ylim=(-1, 1))
    axes.locator_params(axis="x", integer=True)
