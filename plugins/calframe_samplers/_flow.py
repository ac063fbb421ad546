"""An autoregressive density for curved, bounded and funnel-shaped posteriors.

Each coordinate, given those before it, is a mixture of logistic distributions cut to its bounds. A
masked network (Germain et al., 2015) gives their weights, centres and widths, as corrections to a
linear regression. It is a few lines of NumPy because importing PyTorch takes longer than training.
"""

import numpy as np
from scipy.special import expit, logit

from calframe_samplers._mixture import Array

# Logistic components, hidden units, and points in a step of training. Chosen.
_COMPONENTS, _HIDDEN, _BATCH = 3, 96, 256
# Logits are cut here, so that the square of their exponential stays finite.
_FAR = 150.0


class Flow:
    """Made for `points` that lie between `ends` (2, d), whose first `q` coordinates are θ's."""

    def __init__(self, points: Array, ends: Array, q: int, rng: np.random.Generator) -> None:
        d = points.shape[1]
        self.centre, spread = points.mean(axis=0), points.std(axis=0) + 1e-12
        correlation = np.corrcoef(points.T).reshape(d, d) if d > 1 else np.ones((1, 1))
        constant = points.std(axis=0) == 0
        correlation = np.nan_to_num(correlation) + np.diag(1e-9 + np.where(constant, 1.0, 0.0))
        # The settings come first, and the coordinates that the others fix most closely come last.
        conditional_sd = spread / np.sqrt(np.linalg.inv(correlation).diagonal())
        self.order = order = np.argsort(
            np.where(np.arange(d) < q, -conditional_sd, -np.inf), kind="stable"
        )
        self.centre, self.spread = self.centre[order], spread[order]
        root = np.linalg.cholesky(correlation[np.ix_(order, order)])
        self.rest = root.diagonal().copy()
        self.whitener = np.linalg.inv(root).T
        self.ends = (ends[:, order] - self.centre) / self.spread
        inputs, hidden = np.tile(np.arange(d), 3), np.arange(_HIDDEN) % max(d - 1, 1)
        outputs = np.tile(np.arange(d), 3 * _COMPONENTS)
        self.masks = [
            inputs[:, None] <= hidden,
            hidden[:, None] <= hidden,
            hidden[:, None] < outputs,
        ]
        self.masks.append(inputs[:, None] < outputs)
        gains = 0.7, 1.0, 0.0, 0.0
        self.weights = [
            gain * mask * rng.normal(size=mask.shape) / np.sqrt(np.maximum(mask.sum(axis=0), 1))
            for gain, mask in zip(gains, self.masks, strict=True)
        ]
        first = [
            np.zeros(_COMPONENTS),
            np.linspace(-0.7, 0.7, _COMPONENTS),
            np.full(_COMPONENTS, -0.8),
        ]
        self.weights += [rng.normal(0, 0.5, _HIDDEN), np.zeros(_HIDDEN), np.repeat(first, d)]
        self._moments = [(0 * weight, 0 * weight) for weight in self.weights]
        self._steps = 0

    def _layers(self, z: Array, axes: slice = slice(None)) -> tuple[Array, list[Array], Array]:
        """The residuals, each layer, and the outputs (m, 3, components, axes)."""
        w, white = self.weights, z @ self.whitener
        # Logarithms of the gaps to the bounds resolve what happens close to them.
        below, above = np.log(np.abs(z - self.ends[:, None]).clip(0.01, 4))
        layers = [np.hstack([z, white, (below - above) / 2]).clip(-6, 6)]
        for weight, bias in zip(w[:2], w[4:6], strict=True):
            inner = layers[-1] @ weight + bias
            layers.append((inner + np.sqrt(inner**2 + 1)) / 2 - 0.5)
        outputs = layers[2] @ w[2][:, axes] + layers[0] @ w[3][:, axes] + w[6][axes]
        return white[:, axes], layers, outputs.reshape(len(z), 3, _COMPONENTS, -1)

    def _cut(
        self, z: Array, white: Array, outputs: Array, axes: slice = slice(None)
    ) -> tuple[Array, ...]:
        """The shares, widths, and the point and both bounds in units of each component."""
        logits, centres, widths = outputs[:, 0], outputs[:, 1], np.exp(outputs[:, 2].clip(-7, 4))
        shares = np.exp(logits.clip(-20, 20))
        shares /= shares.sum(axis=1, keepdims=True)
        here = (white[:, None] - centres) / widths
        low, high = (here + ((end - z) / self.rest)[:, None, axes] / widths for end in self.ends)
        # A far tail is exponential, so it keeps its shape when it is moved nearer.
        shift = np.maximum(low - 30, 0) + np.minimum(high + 30, 0)
        low, high = np.maximum(low - shift, -_FAR), np.minimum(high - shift, _FAR)
        return shares, widths, here - shift, low, high

    def _terms(self, z: Array, white: Array, outputs: Array) -> tuple[Array, Array]:
        """The log density (m,), and its derivatives by the outputs."""
        shares, widths, here, low, high = self._cut(z, white, outputs)
        first, last, middle = np.exp(low), np.exp(-high), np.exp(here.clip(-_FAR, _FAR))
        below, above, gap = first / (1 + first), last / (1 + last), high - low + 1e-9
        narrow = np.exp(-gap.clip(0, 40))
        inside = (1 - narrow) / (1 + first) / (1 + last)
        parts = shares * middle / (1 + middle) ** 2 / (widths * inside) + 1e-300
        total, pull = parts.sum(axis=1, keepdims=True), (middle - 1) / (middle + 1)
        by_centre, parts = (pull - below + above) / widths, parts / total
        by_width = here * pull - 1 - low * below + high * above + gap * narrow / (1 - narrow)
        slopes = np.stack([parts - shares, parts * by_centre, parts * by_width], axis=1)
        return np.log(total).sum(axis=(1, 2)), slopes

    def _standard(self, points: Array) -> Array:
        return (points[:, self.order] - self.centre) / self.spread

    def log_density(self, points: Array) -> Array:
        parts = []
        for z in np.array_split(self._standard(points), len(points) // 1024 + 1):
            white, _, outputs = self._layers(z)
            parts.append(self._terms(z, white, outputs)[0])
        return np.concatenate(parts) - np.log(self.spread * self.rest).sum()

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        z, rows = np.zeros((count, len(self.order))), np.arange(count)
        for j in range(len(self.order)):
            white, _, outputs = self._layers(z, axes := slice(j, None, len(self.order)))
            cut = self._cut(z, white, outputs, axes)
            shares, widths, here, low, high = (part[..., 0] for part in cut)
            pick = rows, (shares.cumsum(axis=1)[:, :-1] < rng.random((count, 1))).sum(axis=1)
            # Mirrored, so that the digits of a far tail are kept.
            sign = np.where(low[pick] + high[pick] > 0, -1.0, 1.0)
            first, last = expit(sign * low[pick]), expit(sign * high[pick])
            drawn = sign * logit(
                (first + rng.random(count) * (last - first)).clip(1e-300, 1 - 1e-16)
            )
            z[:, j] = ((drawn - here[pick]) * widths[pick] * self.rest[j]).clip(*self.ends[:, j])
        points = np.empty_like(z)
        points[:, self.order] = self.centre + z * self.spread
        return points

    def train(self, points: Array, weights: Array, steps: int, rng: np.random.Generator) -> None:
        """Go on with Adam, at a rate that falls to nothing."""
        standard, marks = self._standard(points), np.cumsum(weights) / weights.sum()
        w = self.weights
        for step in range(steps):
            z = standard[np.searchsorted(marks[:-1], rng.random(_BATCH))]
            white, layers, outputs = self._layers(z)
            last = self._terms(z, white, outputs)[1].reshape(_BATCH, -1).clip(-30, 30) / _BATCH
            inner = [last]
            for weight, layer in zip(w[2:0:-1], layers[:0:-1], strict=True):
                inner.append(inner[-1] @ weight.T / (1 + (2 * layer + 1) ** -2))
            slopes = [
                layer.T @ by_output for layer, by_output in zip(layers, inner[::-1], strict=True)
            ]
            slopes = [a * b for a, b in zip([*slopes, layers[0].T @ last], self.masks, strict=True)]
            slopes += [by_output.sum(axis=0) for by_output in inner[::-1]]
            self._steps += 1
            rate = 0.008 * min(1, 2 - 2 * step / steps, self._steps / 30)
            for number, (weight, slope) in enumerate(zip(w, slopes, strict=True)):
                mean, square = self._moments[number]
                mean += 0.1 * (slope - mean)
                square += max(0.01, 1 / self._steps) * (slope**2 - square)
                decay = 0.05 if number < len(self.masks) else 0.0  # the biases have none
                weight += rate * (mean / (np.sqrt(square) + 1e-8) - decay * weight)
