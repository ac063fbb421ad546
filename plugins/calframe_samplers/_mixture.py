"""Mixtures of Student distributions, which the sampler proposes from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# A point with under this share of the largest weight is left out of a fit. Chosen.
_NEGLIGIBLE = 1e-6
# Newton's steps end when they gain less log density than this, and no curvature in the current axes
# is above this. Chosen.
_SMALL_GAIN, _MOST_CURVATURE = 0.1, 9


@dataclass(frozen=True, eq=False)
class Mixture:
    """`weights` (c,), `means` (c, d) and scale matrices `shapes` (c, d, d), all of one `df`."""

    weights: Array
    means: Array
    shapes: Array
    df: float = 7.0

    @cached_property
    def _factors(self) -> Array:
        # Thin ridges make a shape singular to rounding.
        widened = self.shapes * (1 + 1e-13 * np.eye(self.means.shape[1]))
        return np.asarray(np.linalg.cholesky(widened), dtype=float)

    @cached_property
    def _whiteners(self) -> Array:
        return np.asarray(np.linalg.inv(self._factors), dtype=float).mT

    def _terms(self, points: Array) -> Array:
        """The logarithm (c, m) of each component's weighted density."""
        white = (points - self.means[:, None]) @ self._whiteners
        volumes = np.log(np.diagonal(self._factors, axis1=1, axis2=2)).sum(axis=1)
        falls = np.log1p(np.einsum("cmd,cmd->cm", white, white) / self.df)
        heights = (np.log(self.weights) - volumes)[:, None]
        return heights - (self.df + points.shape[1]) / 2 * falls

    def log_density(self, points: Array) -> Array:
        """Up to a constant, which also covers the truncation in `sample`."""
        terms = self._terms(points)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def sample(self, count: int, bounded: int, rng: np.random.Generator) -> Array:
        """Draws whose first `bounded` coordinates lie between 0 and 1."""
        kept, have, size = [], 0, count + count // 4 + 8
        while have < count:
            which = rng.choice(len(self.weights), size, p=self.weights / self.weights.sum())
            z = rng.standard_normal((size, self.means.shape[1]))
            z *= np.sqrt(self.df / rng.chisquare(self.df, (size, 1)))
            for c, (mean, factor) in enumerate(zip(self.means, self._factors, strict=True)):
                z[which == c] = mean + z[which == c] @ factor.T
            kept.append(z[(np.abs(z[:, :bounded] - 0.5) <= 0.5).all(axis=1)])
            have, size = have + len(kept[-1]), min(2 * size, 100_000)
        return np.concatenate(kept)[:count]

    def marginal(self, axes: slice) -> "Mixture":
        return Mixture(self.weights, self.means[:, axes], self.shapes[:, axes, axes])

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture with `share` of its weight given to `other`."""
        ours, theirs = (m.weights / m.weights.sum() for m in (self, other))
        return Mixture(
            np.concatenate([(1 - share) * ours, share * theirs]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.shapes, other.shapes]),
        )

    def refitted(self, points: Array, weights: Array, count: int, size: float) -> "Mixture":
        """At most `count` components fitted to points that are worth `size` independent ones.

        It starts from this mixture, whose shapes also steady those that few points support.
        """
        kept = weights > _NEGLIGIBLE * weights.max()
        points, weights = points[kept], weights[kept] * size / weights.sum()
        current = self.em_step(points, weights, self.shapes, count)[0]
        while len(current.weights) < count:
            current = current.split()
        prior_shapes = current.shapes
        for _ in range(6 if count > 1 else 1):
            current, prior_shapes = current.em_step(points, weights, prior_shapes, count)
        return current

    def em_step(
        self, points: Array, weights: Array, prior_shapes: Array, count: int
    ) -> tuple["Mixture", Array]:
        terms = self._terms(points)
        while True:
            shares = np.exp(terms - terms.max(axis=0))
            shares *= weights / shares.sum(axis=0)
            mass = shares.sum(axis=1)
            kept = np.argsort(-mass, kind="stable")[: min(count, max((mass > 1).sum(), 1))]
            if len(kept) == len(mass):
                break
            terms, prior_shapes = terms[kept], prior_shapes[kept]
        means = shares @ points / mass[:, None]
        gaps = points - means[:, None]
        prior_count = 1 + points.shape[1] / 4
        scatter = (gaps * shares[..., None]).mT @ gaps + prior_count * prior_shapes
        return Mixture(mass, means, scatter / (mass + prior_count)[:, None, None]), prior_shapes

    def split(self) -> "Mixture":
        """The heaviest component halved along the axis on which it spans most."""
        c = int(self.weights.argmax())
        spread = np.einsum("c,cii->i", self.weights, self.shapes) / self.weights.sum()
        sd = np.sqrt(spread)
        values, vectors = np.linalg.eigh(self.shapes[c] / np.outer(sd, sd))
        axis = vectors[:, -1] * np.sign(vectors[np.abs(vectors[:, -1]).round(6).argmax(), -1])
        move = 0.75 * np.sqrt(values[-1]) * axis * sd
        weights, means, shapes = (
            np.concatenate([a, a[c : c + 1]]) for a in (self.weights, self.means, self.shapes)
        )
        weights[[c, -1]] /= 2
        means[[c, -1]] += [move, -move]
        shapes[[c, -1]] -= np.outer(move, move)
        return Mixture(weights, means, shapes)


def laplace(density: Callable[[Array], Array], point: Array, shape: Array) -> Mixture | None:
    """Laplace's approximation, by Newton steps from `point`; None if they find no peak.

    Differences are taken along the axes of the last approximation, starting from `shape`, so that
    they span about half a standard deviation.
    """
    size = len(point)
    i, j = np.triu_indices(size, 1)
    eye = np.eye(size) / 2
    stencil = np.vstack([0 * eye[0], eye, -eye, eye[i] + eye[j], -eye[i] - eye[j]])
    axes = np.linalg.cholesky(shape + 1e-12 * np.diag(shape.diagonal())) / 4
    for _ in range(8):
        values = density(point + stencil @ axes.T)
        if not np.isfinite(values).all():
            return None
        up, down, both, neither = np.split(values[1:] - values[0], np.cumsum([size, size, len(i)]))
        hessian = np.diag(-4 * (up + down))
        hessian[i, j] = hessian[j, i] = 2 * ((up + down)[i] + (up + down)[j] - both - neither)
        curvature, turn = np.linalg.eigh(hessian)
        curvature = np.maximum(np.abs(curvature), 0.1)
        step = turn @ ((up - down) @ turn / curvature)
        trials = point + np.outer([1, 0.4, 0.1], axes @ step)
        gains = density(trials) - values[0]
        point = trials[gains.argmax()] if gains.max() > 0 else point
        # A symmetric root, unlike the eigenvectors themselves, has no signs for rounding to flip.
        axes = axes @ (turn / np.sqrt(curvature)) @ turn.T
        if gains.max() < _SMALL_GAIN and curvature.max() < _MOST_CURVATURE:
            break
    return Mixture(np.ones(1), point[None], 1.5 * (axes @ axes.T)[None])


@dataclass(frozen=True, eq=False)
class Product:
    """Independent mixtures for the `first` coordinates and for the `rest`."""

    first: Mixture
    rest: Mixture

    def log_density(self, points: Array) -> Array:
        head, tail = np.hsplit(points, [self.first.means.shape[1]])
        return self.first.log_density(head) + self.rest.log_density(tail)

    def sample(self, count: int, bounded: int, rng: np.random.Generator) -> Array:
        return np.hstack([self.first.sample(count, bounded, rng), self.rest.sample(count, 0, rng)])

    def marginal(self, axes: slice) -> Mixture:
        """That of the first coordinates, or of the rest."""
        return self.rest if axes.start else self.first
