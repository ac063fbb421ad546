"""The posterior in coordinates in which θ does not depend on the settings, were the model linear.

Given the settings, the linearised model makes θ normal, with a mean μ and a covariance LLᵀ. The
coordinates are z in θ = μ + Lz. They undo the funnel by which a large discrepancy widens θ.
"""

import numpy as np

from calframe._algebra.covariance import Covariance
from calframe._base.arrays import Array
from calframe._posterior.posterior import Posterior


class Standardised:
    """About the simulator's linearisation at the point `unit`."""

    def __init__(self, posterior: Posterior, unit: Array) -> None:
        self._posterior, self._unit = posterior, unit
        self._columns = _finite(posterior.columns_at(unit[None])[0])
        self._error = posterior.typical_error(unit[None])
        # The prior, as more rows of the linear model. A flat one must not pull, and only limits
        # the width.
        middle, sd = posterior.space.prior_moments()
        pull = np.where(posterior.informed, middle - unit, 0)
        self._prior = np.column_stack([np.eye(len(unit)), pull]) / sd[:, None]

    def __call__(self, z: Array, logs: Array) -> tuple[Array, Array, Array]:
        """For z (m, K, q): the log density (m, K), unit coordinates, and sums of squares."""
        posterior, model, parts = self._posterior, self._posterior.model, []
        with np.errstate(all="ignore"):
            for start in range(0, len(logs), step := posterior.batch(z.shape[1])):
                settings = logs[start : start + step]
                covariance = model.covariance(settings, self._error)
                means, roots, volume = self._normal(settings, covariance)
                units = means[:, None] + z[start : start + step] @ roots.mT
                if model.emulated:
                    values, squares = posterior.cloud(units, settings)
                else:
                    posterior.evaluations += len(settings)
                    _, errors, _, priors = posterior.simulate(units)
                    values, squares = model.log_likelihood(errors, settings, covariance)
                    values += priors + model.log_prior(settings)[:, None]
                parts.append((values + volume[:, None], units, squares))
        values, units, squares = map(np.concatenate, zip(*parts, strict=True))
        return np.where(np.isfinite(values), values, -np.inf), units, squares

    def _normal(self, logs: Array, covariance: Covariance) -> tuple[Array, Array, Array]:
        """μ (m, q), L (m, q, q) and log det L. QR keeps the digits of a narrow ridge."""
        model, m, q = self._posterior.model, len(logs), len(self._unit)
        columns = np.broadcast_to(self._columns, (m, *self._columns.shape))
        white = _finite(model.whiten(columns, covariance)[0])
        if model.integrated:
            left = _triangle(white)[:, -1, -1, None] ** 2 if model.n > q else np.zeros((m, 1))
            squares = model.from_squares(left, 0.0, logs)[1]
            white = white / np.sqrt(squares / max(model.degrees_of_freedom - q - 2, 1))[..., None]
        prior = np.broadcast_to(self._prior, (m, q, q + 1))
        triangle = _triangle(_finite(np.concatenate([white, prior], axis=1)))[:, :q]
        diagonal = np.diagonal(triangle, axis1=1, axis2=2)
        triangle = triangle * np.sign(diagonal)[..., None]
        roots = np.asarray(np.linalg.inv(triangle[..., :q]), dtype=float)
        means = self._unit + (roots @ triangle[..., q:])[..., 0]
        return means, roots, -np.log(np.abs(diagonal)).sum(axis=1)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _triangle(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))
