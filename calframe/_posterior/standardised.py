"""The posterior in coordinates in which θ does not depend on the settings, were the model linear.

Given the settings, the linearised model makes θ normal, with a mean μ and a covariance LLᵀ. The
coordinates are z in θ = μ + Lz. They undo the funnel by which a large discrepancy widens θ.
"""

import numpy as np

from calframe._base.arrays import Array
from calframe._posterior.posterior import Posterior
from calframe._posterior.seeds import prior_guess

_STEP = 1e-6


class Standardised:
    """About the simulator's linearisation at the point `unit`, which takes q + 1 calls."""

    def __init__(self, posterior: Posterior, unit: Array) -> None:
        self.posterior, self.unit = posterior, unit
        steps = np.where(unit + _STEP <= 1, _STEP, -_STEP)
        thetas = posterior.thetas(np.vstack([unit, unit + np.diag(steps)]))
        values = posterior.section.mean(thetas)
        slopes = (values[1:] - values[0]) / steps[:, None]
        self.rows = np.nan_to_num(np.vstack([slopes, posterior.y - values[0]]), posinf=0, neginf=0)
        self.middle, self.sd = prior_guess(posterior)
        # A flat prior must not pull, so it is only a limit on the width.
        self.informed = np.array([v.prior is not None for v in posterior.varying.variables])
        self.error = (
            posterior.section.covariance(thetas[:1]) if posterior.uncertain else np.empty(0)
        )

    def __call__(self, z: Array, h: Array) -> tuple[Array, Array, Array]:
        """For z (m, K, q): the log density (m, K), unit coordinates, and sums of squares."""
        posterior, parts = self.posterior, []
        with np.errstate(all="ignore"):
            for start in range(0, len(h), step := posterior.batch(z.shape[1])):
                own = h[start : start + step]
                factors = posterior.factors(own, own, lambda _: self.error)
                means, roots, volume = self._normal(own, factors)
                units = means[:, None] + z[start : start + step] @ roots.mT
                if posterior.uncertain:
                    values, squares = posterior.cloud(units, own)
                else:
                    posterior.evaluations += len(own)
                    _, errors, _, priors = posterior.simulate(units)
                    values, squares = posterior.likelihood(errors, own, factors)
                    values += priors + posterior.settings_prior(own)[:, None]
                parts.append((values + volume[:, None], units, squares))
        values, units, squares = map(np.concatenate, zip(*parts, strict=True))
        return np.where(np.isfinite(values), values, -np.inf), units, squares

    def _normal(self, h: Array, factors: Array) -> tuple[Array, Array, Array]:
        """μ (m, q), L (m, q, q) and log det L."""
        posterior, q = self.posterior, len(self.unit)
        rows = np.broadcast_to(self.rows, (len(h), *self.rows.shape))
        white = np.nan_to_num(posterior.project(rows, factors)[0], posinf=0, neginf=0).mT
        variance = np.ones(len(h))
        if posterior.integrated:
            left = np.asarray(np.linalg.qr(white, mode="r"))[:, -1, -1] ** 2 * (posterior.n > q)
            squares = posterior.from_squares(left[:, None], left[:, None], h)[1][:, 0]
            variance = squares / max(posterior.degrees_of_freedom - q - 2, 1)
        pull = self.informed * (self.middle - self.unit)
        prior = np.column_stack([np.eye(q), pull]) / self.sd[:, None]
        white = white / np.sqrt(variance)[:, None, None]
        stacked = np.concatenate([white, np.broadcast_to(prior, (len(h), q, q + 1))], axis=1)
        triangle = np.asarray(np.linalg.qr(np.nan_to_num(stacked, posinf=0, neginf=0), mode="r"))[
            :, :q
        ]
        triangle = (
            triangle * np.sign(diagonal := np.diagonal(triangle, axis1=1, axis2=2))[..., None]
        )
        roots = np.linalg.inv(triangle[..., :q])
        means = self.unit + (roots @ triangle[..., q:])[..., 0]
        return means, roots, -np.log(np.abs(diagonal)).sum(axis=1)
