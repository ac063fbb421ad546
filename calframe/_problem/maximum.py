"""Kennedy and O'Hagan's maximum likelihood, for any model of the discrepancy.

For given hyperparameters θ is a least-squares solution. They in turn are fitted to the simulator's
linearisation there, which costs no calls.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from calframe._base.arrays import Array
from calframe._base.errors import ComputationError, log
from calframe._data.quadrature import sobol
from calframe._intervals.target_error import TargetError
from calframe._likelihood.kernel_likelihood import least_move, whitening
from calframe._posterior.fitted import fitted_discrepancies
from calframe._posterior.posterior import KOModel, Posterior
from calframe._prediction.discrepancy import DiscrepancyEstimate
from calframe._problem.minimiser import Minimised, Minimiser
from calframe._search.basin import Basin
from calframe._search.discrete_norm import DiscreteNorm
from calframe._search.estimate import Estimate
from calframe._search.objective import Objective
from calframe._search.search import SearchResult
from calframe._surrogates.kernels import cholesky

_MOST_ROUNDS = 30
# Hyperparameters are sought within this many spreads of their medians.
_REACH = 5.0


class _ProfiledLikelihood:
    """The likelihood in the settings, with θ at the best of the linearisation about `basin`."""

    def __init__(self, posterior: Posterior, plain: Objective, basin: Basin) -> None:
        self.posterior, self.u = posterior, basin.u
        r = plain.residuals(basin.levels, basin.u)
        slopes = (
            plain.slopes(basin.levels, basin.u, r, rough=True)
            if len(basin.u)
            else np.empty((len(r), 0))
        )
        self.columns, self.slopes = np.column_stack([slopes, r]), None
        if (orthogonality := posterior.model.orthogonality) and len(basin.u):
            theta = posterior.space.from_unit(basin.u, basin.levels)
            self.slopes = orthogonality.evaluate(theta[None])[1]

    def factor(self, h: Array) -> Array:
        """The Cholesky factor of the differences' covariance."""
        upper = np.triu(self.posterior.covariances(h[None])[0])
        matrix = upper + np.triu(upper, 1).T
        if self.slopes is not None:
            _, ratio, sd = self.posterior.unpack(h[None])
            shared = ratio * sd * self.posterior.constraints(h, self.slopes)[1][0]
            matrix -= shared @ shared.T
        return cholesky(matrix)[0]

    def __call__(self, h: Array) -> tuple[float, float]:
        """The log-likelihood without constants, and the sum of squares."""
        try:
            factor = self.factor(h)
        except ComputationError:
            return -1e100, 1.0
        r = least_move(factor, self.columns, self.u)[1]
        volume = np.log(factor.diagonal()).sum()
        value, squares = self.posterior.from_squares(np.array([[r @ r]]), volume, h[None])
        return float(np.nan_to_num(value[0, 0], nan=-1e100)), float(squares[0, 0])


def _climb(profile: _ProfiledLikelihood, starts: Array, bounds: Array) -> Array:
    if not starts.shape[1]:
        return starts[0]
    values = np.array([profile(h)[0] for h in starts])
    options = {"ftol": 1e-13, "gtol": 1e-7}
    peaks = [
        minimize(
            lambda h: values.max() - profile(h)[0], h, jac="3-point", bounds=bounds, options=options
        )
        for h in starts[np.argsort(-values, kind="stable")[:3]]
    ]
    return np.asarray(min(peaks, key=lambda peak: peak.fun).x)


def maximum_likelihood(
    minimiser: Minimiser, model: KOModel, name: str, intervals: bool
) -> tuple[Estimate, SearchResult]:
    """The estimate, with the discrepancy that it was fitted with."""
    setup, search = minimiser.setup, minimiser.search
    posterior = Posterior(setup, minimiser.fit.noise, model)
    x, y, space = posterior.geometry.x, posterior.y, setup.parameters
    centres, spreads = np.reshape([(s.centre, s.spread) for s in posterior.settings], (-1, 2)).T
    bounds = np.column_stack([centres - _REACH * spreads, centres + _REACH * spreads])
    regions = model.orthogonality.regions if model.orthogonality else ()
    fitted: list[tuple[Array, _ProfiledLikelihood]] = []

    def minimise() -> Minimised:
        log.info("Estimating the discrepancy")
        norm = DiscreteNorm(points=x, residuals=lambda f: f, exact=True)
        plain = Objective(space, norm, y, posterior.section)
        basins = [regions[0].basin] if regions else search.minima(plain, rough=True)
        cube = (
            sobol(len(centres), 32, np.random.default_rng(0)) if len(centres) else np.empty((1, 0))
        )
        starts, before = centres + (4 * cube - 2) * spreads, np.inf
        for number in range(_MOST_ROUNDS):
            profile = _ProfiledLikelihood(posterior, plain, basins[0])
            starts = (h := _climb(profile, starts, bounds))[None]
            norm, last = whitening(x, profile.factor(h)), basins[0]
            objective = Objective(space, norm, y, posterior.section).adopt_noise(plain)
            known = [replace(basin, hessian_correction=None) for basin in basins]
            # A constrained discrepancy would make a maximum of every stationary point of L2.
            scan = number == 0 and not regions
            basins = search.minima(objective, known) if scan else search.follow(objective, known)
            value, squares = profile(h)
            if abs(value - before) < 1e-8 or np.abs(basins[0].u - last.u).max(initial=0) < 1e-9:
                break
            before = value
        fitted[:] = [(h, profile)]
        found = SearchResult(objective, objective, basins, 0 * basins[0].u)
        left = posterior.degrees_of_freedom - len(basins[0].u) if posterior.integrated else np.inf
        sd = np.full(len(y), np.sqrt(squares / left) if posterior.integrated and left else 1.0)
        error = TargetError(residual_sd=sd, degrees_of_freedom=left) if left >= 1 else None
        return Minimised(found, lambda: error)

    estimate, found = minimiser.conclude(minimise, intervals)
    if not fitted:  # the calls ran out
        return estimate, found
    ((h, profile),) = fitted
    (value, squares), (values, ratio, sd) = profile(h), posterior.unpack(h[None])
    sd = sd * np.sqrt(squares / posterior.degrees_of_freedom) if posterior.integrated else sd
    described = {"name": name, **{key: own[0] for key, own in values.items()}}
    described |= {"sd": (ratio * sd)[0], "log_likelihood": value}
    theta = np.array([[estimate.theta[key] for key in space.names]])
    own = dict(estimate.__dict__)
    own["diagnostics"] = {**estimate.diagnostics, "discrepancy": described}
    discrepancies = fitted_discrepancies(posterior, name, theta, h[None], sd)
    return DiscrepancyEstimate(**own, discrepancies=discrepancies), found
