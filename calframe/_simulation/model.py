"""The simulator as estimators see it: fixed at some points, and evaluated at many θ."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from calframe._base.arrays import Array, Mask
from calframe._data.responses import ResponseLayout
from calframe._data.variables import Space
from calframe._simulation.meter import Meter
from calframe._simulation.simulator import Signature

# A θ, and the weights (l, n) of l sums of the values there.
Sums = tuple[Array, Array]


class Section(ABC):
    """The simulator, or its emulator, at n fixed points of the domain.

    Attributes
    ----------
    size : int
        n.
    has_slopes : bool
        Whether `slopes` may give any.
    uncertain : bool
        Whether it is an emulator, and so has `covariance` and `project`.
    expensive : bool
        Whether `covariance` costs several times as much as `mean`.
    confined : bool
        Whether a posterior must keep to the θ that are `explored`.
    meter : Meter or None
        Set if each new θ costs a call of the simulator, so that searches should be frugal.
    """

    size: int
    has_slopes = uncertain = expensive = confined = False
    meter: Meter | None = None

    @property
    def batched(self) -> bool:
        """Whether many θ at once cost little more than one."""
        return self.uncertain

    @abstractmethod
    def mean(self, thetas: Array) -> Array:
        """The values (m, n) for `thetas` (m, q)."""

    def slopes(self, thetas: Array) -> Array | None:
        """Exact derivatives (m, n, q) by θ, with NaN for any that are not known; or None."""
        return None

    def covariance(self, thetas: Array) -> Array:
        """For each θ, the covariance (m, n, n) of the emulator's error and the runs' noise."""
        raise NotImplementedError

    def variance(self, thetas: Array) -> Array:
        """The diagonals (m, n) of `covariance`."""
        return self.covariance(thetas).diagonal(0, 1, 2)

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        """The joint covariance of all the `sums`. With `rough`, the first has the runs' noise."""
        raise NotImplementedError

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        """The same covariance, as the jackknife over the runs sees it; None if it cannot."""
        return None

    def explored(self, thetas: Array, *, closely: bool) -> Mask:
        """Whether an emulator has runs near each θ; `closely` enough to believe a minimum."""
        return np.ones(len(thetas), dtype=bool)

    def reach(self, theta: Array) -> Array | None:
        """M (·, q), if the fit that serves at `theta` holds only for moves with ‖M·move‖ < 1."""
        return None


class Wrapper(Section):
    """A section that is computed from an `inner` one, and costs what that does."""

    def __init__(self, inner: Section) -> None:
        self.inner, self.size, self.meter = inner, inner.size, inner.meter
        self.has_slopes, self.uncertain = inner.has_slopes, inner.uncertain
        self.expensive, self.confined = inner.expensive, inner.confined

    @property
    def batched(self) -> bool:
        return self.inner.batched


class Model(ABC):
    """The simulator or a stand-in for it. Derivatives in x of order below `smoothness` exist."""

    @property
    def smoothness(self) -> float:
        return math.inf

    @abstractmethod
    def at(self, x: Array) -> Section:
        """The model at the rows of `x` (n, d)."""

    @property
    def has_derivatives(self) -> bool:
        return False

    def about(self, centres: Array | None) -> "Model":
        """This model for the points of a `DiscreteNorm` that has these `centres`."""
        return self

    def remembering(self) -> "Model":
        """This model, keeping the values that cost a call of the simulator."""
        return self

    def on(self, layout: ResponseLayout) -> "Model | None":
        """This model on other series; None if it knows only its own."""
        return None

    def share(self, x: Array, *others: Array) -> None:  # noqa: B027
        """Let each call at `x` give the values at the `others` too, if they are remembered."""


class FunctionSection(Section):
    """A function of (x, θ) that needs no checking."""

    def __init__(self, function: Callable[[Array, Array], Array], x: Array) -> None:
        self.function, self.x, self.size = function, x, len(x)

    def mean(self, thetas: Array) -> Array:
        return np.array([self.function(self.x, theta) for theta in thetas])


class Multiplied(Model):
    """ρ·y_s, with ρ as the last parameter."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def at(self, x: Array) -> Section:
        return _MultipliedSection(self.model.at(x))

    def share(self, x: Array, *others: Array) -> None:
        self.model.share(x, *others)

    @property
    def has_derivatives(self) -> bool:
        return self.model.has_derivatives

    def about(self, centres: Array | None) -> Model:
        return Multiplied(self.model.about(centres))

    def remembering(self) -> Model:
        return Multiplied(self.model.remembering())

    def on(self, layout: ResponseLayout) -> Model | None:
        return (model := self.model.on(layout)) and Multiplied(model)


class _MultipliedSection(Wrapper):
    def mean(self, thetas: Array) -> Array:
        return thetas[:, -1:] * self.inner.mean(thetas[:, :-1])

    def slopes(self, thetas: Array) -> Array | None:
        if (slopes := self.inner.slopes(thetas[:, :-1])) is None:
            return None
        by_rho = self.inner.mean(thetas[:, :-1])[..., None]
        return np.concatenate([thetas[:, -1, None, None] * slopes, by_rho], axis=-1)

    def covariance(self, thetas: Array) -> Array:
        return thetas[:, -1, None, None] ** 2 * self.inner.covariance(thetas[:, :-1])

    def project(self, sums: Sequence[Sums], rough: bool) -> Array:
        return self.inner.project([(theta[:-1], theta[-1] * w) for theta, w in sums], rough)

    def jackknife(self, sums: Sequence[Sums]) -> Array | None:
        return self.inner.jackknife([(theta[:-1], theta[-1] * w) for theta, w in sums])

    def explored(self, thetas: Array, *, closely: bool) -> Mask:
        return self.inner.explored(thetas[:, :-1], closely=closely)

    def reach(self, theta: Array) -> Array | None:
        reach = self.inner.reach(theta[:-1])
        return None if reach is None else np.pad(reach, ((0, 0), (0, 1)))


def signature_of(inputs: Space, parameters: Space, responses: tuple[str, ...]) -> Signature:
    integers = tuple(v.name for v in parameters.variables if v.integer)
    return Signature(
        inputs=inputs.names,
        parameters=parameters.names,
        responses=responses,
        levels=inputs.texts | parameters.texts,
        integers=integers,
    )
