"""The floor of a narrow, curved valley of the posterior, found from the simulator itself."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from calframe._algebra.kriging import affine_terms, whiten
from calframe._base.arrays import Array
from calframe._posterior.posterior import Posterior
from calframe._posterior.scatter import linearised_rows

_STEPS, _MOST_POINTS, _MOST_AXES, _MOST_TRIED = 3, 200, 3, 5


@dataclass(frozen=True, eq=False)
class Valley:
    """Gives the unit coordinates along `axes` that fit best, for any values of the others.

    It starts from a `plane`, and takes Newton's steps with one `inverse` of the slopes.
    """

    posterior: Posterior
    axes: list[int]
    plane: Array
    inverse: Array

    def __call__(self, units: Array) -> Array:
        """The floor (m, axes). The entries of `units` (m, q) along those axes are not read."""
        posterior, own = self.posterior, units.clip(0, 1)
        floor = affine_terms(np.delete(own, self.axes, axis=1)) @ self.plane
        stretch, last = np.ones((len(own), 1)), None
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                own[:, self.axes] = here = floor.clip(0, 1)
                errors = posterior.y - posterior.section.mean(posterior.thetas(own))
                step = np.nan_to_num(errors @ self.inverse).clip(-1, 1)
                if last is not None:  # the secant corrects the slopes
                    moved, change = here - last[0], last[1] - step
                    ratio = (np.sum(moved**2, axis=1) + 1e-12) / (
                        np.sum(moved * change, axis=1) + 1e-12 / stretch[:, 0]
                    )
                    stretch = np.where(ratio > 0, ratio, 5)[:, None].clip(0.2, 5)
                floor, last = here + stretch * step, (here, step)
        return floor


def find_valley(posterior: Posterior, points: Array) -> Valley | None:
    """The valley that `points` lie in; None unless following it narrows them at least twofold."""
    points = points[:: len(points) // _MOST_POINTS + 1]
    units, h = points[:, : posterior.q], np.median(points[:, posterior.q :], axis=0, keepdims=True)
    free = np.flatnonzero(posterior.varying.continuous)
    if len(free) < 2 or len(units) < 4 * posterior.q:
        return None
    with np.errstate(all="ignore"):
        thetas = posterior.thetas(units[:32])
        factors = posterior.factors(
            h, h, lambda _: posterior.section.covariance(thetas).mean(axis=0)
        )
        slopes = np.nanmedian(linearised_rows(posterior, units[:32], free)[:, :-1], axis=0)
        white = np.nan_to_num(posterior.project(slopes[None], factors)[0][0])
    ranked = qr(white.T * units.std(axis=0)[free], mode="r", pivoting=True)[1]

    def volume(own: Array) -> float:
        # Medians, as a few of the points have not found the valley.
        centred = own - np.median(own, axis=0)
        sizes = np.sum((centred / (np.median(np.abs(centred), axis=0) + 1e-300)) ** 2, axis=1)
        return float(np.linalg.slogdet(np.cov(own[sizes <= np.quantile(sizes, 0.8)].T))[1] / 2)

    def along(rows: list[int]) -> tuple[float, list[int], Valley]:
        axes = free[rows].tolist()
        plane = np.linalg.lstsq(affine_terms(np.delete(units, axes, axis=1)), units[:, axes])[0]
        inverse = _unwhitened(factors[0], np.linalg.pinv(white[rows]))
        valley, straight = Valley(posterior, axes, plane.astype(float), inverse), units.copy()
        straight[:, axes] -= valley(units)
        return volume(straight), rows, valley

    best, least, taken = None, volume(units), list[int]()
    for _ in range(min(len(free) - 1, posterior.n, _MOST_AXES)):
        tried = [along([*taken, row]) for row in ranked[:_MOST_TRIED].tolist() if row not in taken]
        size, taken, valley = min(tried, key=lambda own: own[0])
        if not size < least - np.log(2):
            break
        best, least = valley, size
    return best


def _unwhitened(factor: Array, columns: Array) -> Array:
    return whiten(factor if factor.ndim == 1 else np.tril(factor), columns, transposed=True)
