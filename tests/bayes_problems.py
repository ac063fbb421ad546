"""Posteriors by brute force, and simulation-based calibration, for the tests and the benchmarks."""

import json

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint

import calframe

# The ranks of simulation-based calibration are among this many draws.
RANKED = 19
_PRIORS = {
    "scale": stats.lognorm(0.5, scale=2),
    "ratio": stats.lognorm(0.5, scale=2),
    "sd": stats.lognorm(0.3, scale=0.1),
}
_THETA_PRIOR = stats.truncnorm(-2, 2, 0.3, 0.6)


def two_modes(x, theta):
    """Nearly even in θ, so that the posterior has two modes of unequal mass."""
    return theta[0] ** 2 * np.sin(6 * x[:, 0]) + 0.1 * theta[0] * x[:, 0]


def matern(x, scale, other=None):
    """Matérn correlations with ν = 2.5, for φ = `scale` over the range of `x`."""
    z = 2 * np.sqrt(2.5) * scale * np.abs(x[:, None] - (x if other is None else other)) / np.ptp(x)
    return (1 + z + z * z / 3) * np.exp(-z)


def log_likelihood(errors, covariance, basis, known):
    """For each row of `errors`, with a flat trend and, unless `known`, 1/σ² integrated out."""
    precision, volume = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    if basis.size:
        information = basis.T @ precision @ basis
        precision = precision - precision @ basis @ np.linalg.solve(
            information, basis.T @ precision
        )
        volume += np.linalg.slogdet(information)[1]
    squares = np.sum(errors @ precision * errors, axis=1)
    fit = squares if known else (len(basis) - basis.shape[1]) * np.log(squares)
    return -(volume + fit) / 2


def _log_grid(prior, count):
    """Values evenly spaced in the logarithm, and the log mass that `prior` gives each."""
    values = np.geomspace(*prior.ppf([2e-4, 1 - 2e-4]), count)
    return zip(values, prior.logpdf(values) + np.log(values), strict=True)


def quadrature(x, errors, *, trend="zero", noise_sd="estimate", priors=None):
    """The likelihood of each row of `errors`, summed over the discrepancy's scale and ratio."""
    default = stats.lognorm(1.5) if trend == "zero" else stats.lognorm(1, scale=8)
    priors = {"scale": default, "ratio": stats.halfcauchy(), **(priors or {})}
    basis = np.vander(x, ["zero", "constant", "linear"].index(trend))
    known = not isinstance(noise_sd, str)
    noise = np.broadcast_to(noise_sd if known else 1.0, x.shape) ** 2
    total = np.full(len(errors), -np.inf)
    for scale, first in _log_grid(priors["scale"], 24):
        shape = noise.mean() * matern(x, scale)
        for ratio, second in _log_grid(priors["ratio"], 48):
            own = log_likelihood(errors, ratio**2 * shape + np.diag(noise), basis, known)
            total = np.logaddexp(total, own + first + second)
    return np.exp(total - total.max())


def cdf(grid, density):
    """The distribution function of a `density` at the midpoints `grid` of equal cells."""
    edges = np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
    return lambda at: np.interp(at, edges, np.append(0, np.cumsum(density)) / density.sum())


def cells(low, high, count=300):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def ranks(seed, size=10):
    """Draw everything from the priors, and rank the truth among `RANKED` posterior draws."""
    rng, x = np.random.default_rng([2, seed]), np.linspace(0, 1, size)
    theta = _THETA_PRIOR.rvs(random_state=rng)
    scale, ratio, sd = (prior.rvs(random_state=rng) for prior in _PRIORS.values())
    covariance = sd**2 * (ratio**2 * matern(x, scale) + np.eye(size))
    result = calframe.calibrate(
        two_modes,
        x,
        rng.multivariate_normal(two_modes(x[:, None], [theta]), covariance, method="cholesky"),
        parameters={"t": {"bounds": _THETA_PRIOR.support(), "prior": stats.norm(0.3, 0.6)}},
        estimator={"name": "bayes_ko", "priors": _PRIORS, "ess": 200},
        seed=seed,
    )
    truth = {"t": theta, "scale[x]": scale, "discrepancy_sd": ratio * sd, "noise_sd": sd}
    posterior, found = result.to_arviz().posterior, {}
    for name, value in truth.items():
        draws = posterior[name].values.ravel()
        found[name] = np.sum(draws[np.linspace(0, len(draws) - 1, RANKED).astype(int)] < value)
    return found


def uniformity(repeats, size=10, bins=4):
    """By name, the counts of the ranks in `bins`, and the χ² test's p-value."""
    found = [ranks(seed, size) for seed in range(repeats)]
    counts = {
        name: np.bincount([own[name] * bins // (RANKED + 1) for own in found], minlength=bins)
        for name in found[0]
    }
    return {name: (own, stats.chisquare(own).pvalue) for name, own in counts.items()}


def bayarri(folder, **options):
    """Bayarri et al.'s exponential example with an unknown constant, and the RMSE of reality."""
    x, y = np.loadtxt(folder / "bayarri_exponential/field.csv", delimiter=",", skiprows=1).T
    result = calframe.calibrate(
        lambda x, theta: 5 * np.exp(-theta[0] * x[:, 0]),
        x,
        y,
        parameters={"rate": (0, 50)},
        inputs={"x": (0, 5)},
        estimator={"name": "bayes_ko", "trend": "constant", **options},
    )
    at = np.linspace(0, 5, 200)
    errors = result.predict(at).mean - (3.5 * np.exp(-1.7 * at) + 1.5)
    return result, np.sqrt(np.mean(errors**2))


def cosines(count, seed=0, size=200, **options):
    """tanh(Σ θₖ cos(πkx) / 3) with θₖ = 1/k, and noise of sd 0.01."""
    x, k = np.linspace(0, 1, size), np.arange(1, count + 1)

    def simulator(x, theta):
        return np.tanh(np.cos(np.pi * k * x) @ theta / 3)

    y = simulator(x[:, None], 1 / k) + np.random.default_rng(seed).normal(0, 0.01, size)
    parameters = {f"t{j}": (-1, 2) for j in k}
    estimator = {"name": "bayes_ko", **options}
    return calframe.calibrate(simulator, x, y, parameters=parameters, estimator=estimator)


def lynx_and_hare(folder, seed=0):
    """With the priors of Stan's case study."""

    def pelts(t, alpha, beta, gamma, delta, hare0, lynx0):
        def rates(z, _):
            return alpha - beta * np.exp(z[1]), delta * np.exp(z[0]) - gamma

        return np.exp(odeint(rates, np.log([hare0, lynx0]), t, rtol=1e-7, atol=1e-7))

    priors = dict.fromkeys(["alpha", "gamma"], stats.norm(1, 0.5))
    priors |= dict.fromkeys(["beta", "delta"], stats.norm(0.05, 0.05))
    priors |= dict.fromkeys(["hare0", "lynx0"], stats.lognorm(1, scale=10))
    return calframe.calibrate(
        pelts,
        pd.read_csv(folder / "lynx_hare" / "field.csv"),
        ["hare", "lynx"],
        parameters={name: {"bounds": (0, np.inf), "prior": own} for name, own in priors.items()},
        noise={"name": "lognormal", "priors": {"sd": stats.lognorm(1, scale=np.exp(-1))}},
        estimator={"name": "bayes_ko", "discrepancy": "none"},
        seed=seed,
    )


def epidemic(folder, seed=0):
    """The SIR task of sbibm."""

    def positive(day, beta, gamma):
        def rates(z, _):
            return -beta * z[0] * np.exp(z[1]), beta * z[0] - gamma

        return 1000 * np.exp(odeint(rates, [1 - 1e-6, np.log(1e-6)], day, rtol=1e-8)[:, 1])

    priors = {"beta": stats.lognorm(0.5, scale=0.4), "gamma": stats.lognorm(0.2, scale=0.125)}
    return calframe.calibrate(
        positive,
        pd.read_csv(folder / "sbibm_sir" / "field.csv"),
        "positive",
        inputs=["day"],
        parameters={name: {"bounds": (0, np.inf), "prior": own} for name, own in priors.items()},
        noise={"name": "binomial", "trials": "tested"},
        estimator={"name": "bayes_ko", "discrepancy": "none"},
        seed=seed,
    )


def against(result, path):
    """The largest errors of the means and standard deviations, in the reference's own."""
    summary = json.loads(path.read_text())["summary"]
    chains = result._data.fitted.chains
    draws = {name: chains.get(name, chains.get(f"noise_sd[{name[3:]}]")) for name in summary}
    means = [abs(draws[name].mean() - own["mean"]) / own["sd"] for name, own in summary.items()]
    return max(means), max(abs(draws[n].std() / own["sd"] - 1) for n, own in summary.items())
