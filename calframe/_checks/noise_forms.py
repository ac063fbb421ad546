"""The noise models that a spread, a correlation and tails make, and the simplest that fits."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calframe._base.arrays import Array, spread
from calframe._base.errors import InputError
from calframe._base.options import options_of
from calframe._checks.residual_tests import CLEAR
from calframe._data.noise_model import NoiseData, NoiseModel
from calframe._data.response_noise import ResponseNoise, Values
from calframe._likelihood.hyperparameters import likeliest

# Each fitted option, and heavy tails, must add clearly to the log-likelihood. A skewed spread must
# add this much, so that a small symmetric noise is not taken for it. Chosen.
_SKEWED = 1.0
# Forms are compared on at most this many runs of so many neighbouring rows.
_RUNS, _RUN = 30, 100
_COUNTS = "poisson", "negative_binomial"
# Makes the model of a study's `noise`, and gives its name.
Make = Callable[[Any], tuple[str, NoiseModel]]


@dataclass(frozen=True)
class NoiseForm:
    """A `spread` with its `options`, and the options of a correlation and of tails, if any."""

    spread: str = "equal"
    options: Mapping[str, Any] = field(default_factory=dict)
    correlation: Mapping[str, Any] | None = None
    tails: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, name: str, model: NoiseModel) -> "NoiseForm | None":
        """That of a model; None if it is made of other parts."""
        options = _stated(options_of(model, without=["priors"]) or {})
        if name in ("normal", "proportional", "varying", "lognormal", *_COUNTS):
            return cls("equal" if name == "normal" else name, options)
        if name in ("student", "correlated"):
            return cls(tails=options) if name == "student" else cls(correlation=options)
        if name != "combined":
            return None
        spread, correlation, tails = (options.get(k) for k in ("spread", "correlation", "tails"))
        named = dict(spread) if isinstance(spread, Mapping) else {"name": spread}
        normal = tails in (None, "normal") or tails == {"name": "normal"}
        return cls(
            str(named.pop("name", None) or "equal"),
            _stated(named),
            correlation if isinstance(correlation, Mapping) else {} if correlation else None,
            None if normal else tails if isinstance(tails, Mapping) else {},
        )

    @property
    def choice(self) -> dict[str, Any]:
        """The shortest `noise` key that gives it."""
        plain = self.spread == "equal" and not self.options
        if self.correlation is None and self.tails is None and self.spread != "group":
            return {"name": "normal" if self.spread == "equal" else self.spread, **self.options}
        if plain and self.correlation is None:
            return {"name": "student", **(self.tails or {})}
        if plain and self.tails is None:
            return {"name": "correlated", **(self.correlation or {})}
        spread = {"name": self.spread, **self.options} if self.options else self.spread
        parts = {
            "spread": None if plain else spread,
            "correlation": None if self.correlation is None else dict(self.correlation) or True,
            "tails": None if self.tails is None else dict(self.tails) or "student",
        }
        return {"name": "combined", **_stated(parts)}

    @property
    def counts(self) -> bool:
        return self.spread in _COUNTS

    @property
    def cost(self) -> float:
        """The log-likelihood that its spread and tails must be worth."""
        options = sum(value == "estimate" for value in self.options.values())
        options += self.spread in ("varying", "negative_binomial")
        return CLEAR * (options + (self.tails is not None)) + _SKEWED * (self.spread == "lognormal")


def _stated(options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


class FormChooser:
    """Compares forms by their likelihood, for measurements about a known `mean`."""

    def __init__(self, make: Make, data: NoiseData, mean: Array) -> None:
        starts = spread(max(len(mean) - _RUN + 1, 1), _RUNS)
        rows = np.unique(np.minimum(starts[:, None] + np.arange(_RUN), len(mean) - 1))
        if len(mean) > _RUNS * _RUN:
            data, mean = data.take(rows), mean[rows]
        self._make, self._data, self._mean = make, data, mean
        self._scores: dict[str, float] = {}

    def fitted(self, form: NoiseForm) -> tuple[ResponseNoise, Array, Values]:
        """Its model, the mean as that takes it, and the hyperparameters. Raises InputError."""
        noise, mean = ResponseNoise(*self._make(form.choice), self._data), self._mean
        if form.counts or form.spread == "lognormal":
            mean = np.maximum(mean, 1e-3 * np.abs(mean).max())
        if form.spread == "lognormal":  # its model is the median
            mean = mean * np.exp(np.median(np.log(self._data.y / mean)))
        return noise, mean, likeliest(noise, mean)

    def score(self, form: NoiseForm) -> float:
        if (key := repr(form)) not in self._scores:
            self._scores[key] = -math.inf
            with suppress(InputError):
                noise, mean, values = self.fitted(form)
                if math.isfinite(score := noise.log_likelihood(mean, values) - form.cost):
                    self._scores[key] = score
        return self._scores[key]

    def with_spread(self, form: NoiseForm, inputs: list[str], margin: float) -> NoiseForm:
        """With the best spread, if that gains more than the `margin`."""
        best = max(self._spreads(form, inputs), key=self.score)
        return best if self.score(best) > self.score(form) + margin else form

    def with_tails(self, form: NoiseForm) -> NoiseForm:
        """With Student's tails or without them, whichever is better."""
        if form.counts:
            return form
        return max(replace(form, tails=None), replace(form, tails=form.tails or {}), key=self.score)

    def _spreads(self, form: NoiseForm, inputs: list[str]) -> Iterator[NoiseForm]:
        spreads: list[tuple[str, dict[str, Any]]] = [
            ("proportional", {}),
            ("proportional", {"floor": "estimate"}),
            ("proportional", {"power": "estimate", "floor": "estimate"}),
            *(("varying", {"along": name}) for name in inputs),
        ]
        if np.all(self._mean > 0):
            spreads.append(("lognormal", {}))
        for name, options in spreads:
            yield replace(form, spread=name, options=options)
        if form.correlation is None:
            yield from map(NoiseForm, _COUNTS)
