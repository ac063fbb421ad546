"""The simulator as estimators see it: fixed at some points, and evaluated at many θ."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._base.calls import as_outputs, blame, call_guarded
from calframe._base.errors import InputError, RunFailed, log
from calframe._data.observations import distinct_rows
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space
from calframe._simulation.simulator import Signature, Simulator

_FLOAT = np.dtype(float)
# A θ, and the weights (l, n) of l sums of the values there.
Sums = tuple[Array, Array]


class Section(ABC):
    """The simulator, or its emulator, at n fixed points of the domain.

    Attributes
    ----------
    uncertain : bool
        Whether it is an emulator, and so has `covariance` and `project`.
    expensive : bool
        Whether `covariance` costs several times as much as `mean`.
    """

    uncertain = expensive = False

    @abstractmethod
    def mean(self, thetas: Array) -> Array:
        """The values (m, n) for `thetas` (m, q)."""

    def slopes(self, thetas: Array) -> Array | None:
        """Derivatives (m, n, continuous θ) by the unit coordinates; None if not known exactly."""
        return None

    def covariance(self, thetas: Array) -> Array:
        """For each θ, the covariance (m, n, n) of the emulator's error and the runs' noise."""
        raise NotImplementedError

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        """The joint covariance of all the `sums`. With `rough`, the first has the runs' noise."""
        raise NotImplementedError

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        """The same covariance, as the jackknife over the runs sees it; None if it cannot."""
        return None


class Model(ABC):
    """The simulator or a stand-in for it. Derivatives in x of order below `smoothness` exist."""

    @property
    def smoothness(self) -> float:
        return math.inf

    @abstractmethod
    def at(self, x: Array) -> Section:
        """The model at the rows of `x` (n, d)."""


class FunctionSection(Section):
    """A function of (x, θ) that needs no checking."""

    def __init__(self, function: Callable[[Array, Array], Array], x: Array) -> None:
        self.function, self.x = function, x

    def mean(self, thetas: Array) -> Array:
        return np.array([self.function(self.x, theta) for theta in thetas])


class DirectModel(Model):
    """Calls the simulator, counting calls and remembering where it failed."""

    def __init__(self, simulator: Simulator, space: Space, layout: ResponseLayout) -> None:
        self.simulator, self.space, self.layout = simulator, space, layout
        self.calls = 0
        self.failures: list[Array] = []
        self.cause = ""
        self._batches = True
        self._reported = time.monotonic()

    def at(self, x: Array) -> Section:
        return _DirectSection(self, x)

    def outputs(self, x: Array, thetas: Array) -> Array:
        """The simulator's outputs (m, n, responses) at the user's own inputs `x`."""
        with np.errstate(all="ignore"):
            values = self._together(x, thetas) if self._batches and len(thetas) > 1 else None
            if values is None:
                values = self._each(x, thetas)
        self.calls += len(thetas)
        if not np.isfinite(values).all():
            self.failures += list(thetas[~np.isfinite(values).all(axis=(1, 2))])
            if self.cause and len(self.failures) == self.calls >= 5:
                raise InputError(f"The first {self.calls} runs all failed. {self.cause}")
        if time.monotonic() - self._reported > 5:
            self._reported = time.monotonic()
            log.info("%d simulator calls made", self.calls)
        return values

    def _each(self, x: Array, thetas: Array) -> Array:
        responses, evaluate = len(self.layout.responses), self.simulator.evaluate
        values = np.empty((len(thetas), len(x), responses))
        columns = values[..., 0] if responses == 1 else values
        usual = (columns.shape[1:], _FLOAT)
        # This loop is most of a cheap calibration, so the usual output skips `as_outputs`.
        for i, theta in enumerate(thetas.copy()):
            try:
                returned = evaluate(x.copy(), theta)
            except RunFailed as error:
                self.cause, values[i] = str(error), np.nan
                continue
            except (Exception, SystemExit) as error:
                blame(error, "The simulator", x, self._at(thetas[i]))
            if type(returned) is np.ndarray and (returned.shape, returned.dtype) == usual:
                columns[i] = returned
            else:
                values[i] = as_outputs(returned, "The simulator", x, responses, self._at(thetas[i]))
        return values

    def _at(self, theta: Array) -> Callable[[], str]:
        return lambda: f" at {self.space.format(theta)}"

    def _together(self, x: Array, thetas: Array) -> Array | None:
        shape = (len(thetas), len(x), len(self.layout.responses))
        try:
            returned = call_guarded(self.simulator.evaluate_many, "The simulator", x, thetas)
        except InputError as error:
            # One θ at a time finds the θ to blame; if none is, the fault lies in the batching.
            self._each(x, thetas)
            raise error
        if returned is None:
            self._batches = False
            return None
        if np.shape(returned) != shape and (np.shape(returned), 1) != (shape[:2], shape[2]):
            raise InputError(
                f"The simulator returned shape {np.shape(returned)} for {len(thetas)} values of θ; "
                f"expected {shape[: 2 + (shape[2] > 1)]}, a row for each θ."
            )
        flat = np.reshape(returned, (-1, shape[2]))
        return as_outputs(flat, "The simulator", np.empty((len(flat), 1)), shape[2]).reshape(shape)


class _DirectSection(Section):
    def __init__(self, model: DirectModel, x: Array) -> None:
        self.model, self.stacked = model, model.layout.stacked
        self.x, self.index = model.layout.split(x)
        if self.stacked:
            self.x, self.rows = distinct_rows(self.x)
            self.factors = model.layout.factors[self.index]

    def mean(self, thetas: Array) -> Array:
        values = self.model.outputs(self.x, thetas)
        return values[:, self.rows, self.index] * self.factors if self.stacked else values[..., 0]


class Multiplied(Model):
    """ρ·y_s, with ρ as the last of the `parameters`."""

    def __init__(self, model: Model, parameters: Space) -> None:
        self.model, self.span = model, parameters.upper[-1] - parameters.lower[-1]

    def at(self, x: Array) -> Section:
        return _MultipliedSection(self.model.at(x), self.span)


class _MultipliedSection(Section):
    def __init__(self, inner: Section, span: float) -> None:
        self.inner, self.span, self.uncertain = inner, span, inner.uncertain
        self.expensive = inner.expensive

    def mean(self, thetas: Array) -> Array:
        return thetas[:, -1:] * self.inner.mean(thetas[:, :-1])

    def slopes(self, thetas: Array) -> Array | None:
        if (slopes := self.inner.slopes(thetas[:, :-1])) is None:
            return None
        own = self.span * self.inner.mean(thetas[:, :-1])[..., None]
        return np.concatenate([thetas[:, -1, None, None] * slopes, own], axis=-1)

    def covariance(self, thetas: Array) -> Array:
        return thetas[:, -1, None, None] ** 2 * self.inner.covariance(thetas[:, :-1])

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        return self.inner.project([(theta[:-1], theta[-1] * w) for theta, w in sums], rough)

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        return self.inner.jackknife([(theta[:-1], theta[-1] * w) for theta, w in sums])


def signature_of(inputs: Space, parameters: Space, responses: tuple[str, ...]) -> Signature:
    names = {"inputs": inputs.names, "parameters": parameters.names, "responses": responses}
    return Signature(**names, levels=inputs.texts | parameters.texts, folder=None)
