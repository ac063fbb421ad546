"""The floor of a narrow, curved valley of the posterior, found from the simulator itself."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from calframe._algebra.kriging import affine_terms
from calframe._base.arrays import Array
from calframe._posterior.posterior import Posterior

# Newton's steps to the floor, each of which takes a call for every draw.
_STEPS = 3
# The points that judge a valley, the axes that may lie across it, and the candidates for each.
_MOST_POINTS, _MOST_AXES, _MOST_TRIED = 200, 3, 5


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
        posterior, cube = self.posterior, units.clip(0, 1)
        floor = affine_terms(np.delete(cube, self.axes, axis=1)) @ self.plane
        stretch, last = np.ones((len(cube), 1)), None
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                cube[:, self.axes] = here = floor.clip(0, 1)
                errors = posterior.model.y - posterior.section.mean(posterior.space.from_cube(cube))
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
    units, logs = (
        points[:, : posterior.q],
        np.median(points[:, posterior.q :], axis=0, keepdims=True),
    )
    free = np.flatnonzero(posterior.continuous)
    if len(free) < 2 or len(units) < 4 * posterior.q:
        return None
    with np.errstate(all="ignore"):
        covariance = posterior.model.covariance(logs, posterior.typical_error(units[:32]))
        slopes = np.nanmedian(posterior.columns_at(units[:32])[..., :-1], axis=0)
        white = np.nan_to_num(posterior.model.whiten(slopes[None], covariance)[0][0]).T
    ranked = qr(white.T * units.std(axis=0)[free], mode="r", pivoting=True)[1]

    def volume(cloud: Array) -> float:
        # Medians, as a few of the points have not found the valley.
        centred = cloud - np.median(cloud, axis=0)
        sizes = np.sum((centred / (np.median(np.abs(centred), axis=0) + 1e-300)) ** 2, axis=1)
        return float(np.linalg.slogdet(np.cov(cloud[sizes <= np.quantile(sizes, 0.8)].T))[1] / 2)

    def along(rows: list[int]) -> tuple[float, list[int], Valley]:
        axes = free[rows].tolist()
        plane = np.linalg.lstsq(affine_terms(np.delete(units, axes, axis=1)), units[:, axes])[0]
        inverse = covariance.pull_back(np.linalg.pinv(white[rows])[None])[0]
        valley, straight = Valley(posterior, axes, plane.astype(float), inverse), units.copy()
        straight[:, axes] -= valley(units)
        return volume(straight), rows, valley

    best, least, taken = None, volume(units), list[int]()
    for _ in range(min(len(free) - 1, posterior.model.n, _MOST_AXES)):
        tried = [along([*taken, row]) for row in ranked[:_MOST_TRIED].tolist() if row not in taken]
        size, taken, valley = min(tried, key=lambda choice: choice[0])
        if not size < least - np.log(2):
            break
        best, least = valley, size
    return best
