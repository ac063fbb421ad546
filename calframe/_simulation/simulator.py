"""The interface of simulators, and the values that they exchange with the core."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from calframe._base.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Runs:
    """Past simulator runs: `x` (n, d), `theta` (n, q) and `y` (n,), NaN where a run failed.

    `noise_sd` is the scatter of `y` about a smooth function, such as a solver's mesh noise.

    If each run is a curve, `grid` maps the inputs along it, in the study's order, to their rising
    values. `x` then holds only the other inputs, and `y` is (n, points of the grid), the last
    input varying fastest.

    Examples
    --------
    >>> x, theta = np.array([[0.0], [1.0]]), np.array([[2.0], [3.0]])
    >>> calframe.Runs(x=x, theta=theta, y=np.array([0.0, 3.0])).noise_sd
    0.0
    """

    x: Array
    theta: Array
    y: Array
    noise_sd: Literal["estimate"] | float = 0.0
    grid: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Signature:
    """What a study calls the simulator's arguments and outputs.

    Attributes
    ----------
    inputs, parameters, responses : tuple of str
        The names, in the order of the columns of x, of θ and of the output.
    levels : mapping
        The text levels of each variable that has them. Its value is a place in that list, from 0.
    integers : tuple of str
        The parameters that are whole numbers.
    series : bool
        Whether the rows are known, before any call, to be series.
    folder : Path or None
        Where runs may keep files; it may not exist yet. None if the study keeps none.

    Examples
    --------
    >>> names = calframe.Signature(inputs=("t",), parameters=("rate",), responses=("y",))
    >>> names.parameters.index("rate")
    0
    """

    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    responses: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    folder: Path | None = None
    integers: tuple[str, ...] = ()
    series: bool = False

    def __getstate__(self) -> dict[str, Any]:
        # The fingerprint of a simulator that keeps its signature must stay that of release 0.1.0.
        later = {"series"} if self.integers else {"series", "integers"}
        return {key: value for key, value in self.__dict__.items() if key not in later}


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What a simulator's `fingerprint` rests on. With one, what its runs read is recorded too.

    Attributes
    ----------
    fingerprint : str
        The fingerprint that this describes.
    parts : mapping
        A digest for each of its parts, by words such as "the file mesh.dat", to say what changed.
    sources : sequence of paths
        The files of the user's that it covers.
    folder : Path
        Where the simulator lies. Files that it reads are taken to move with it.
    in_process : bool
        Whether `evaluate` runs the user's Python code, and not only other programs.
    files, packages : sequences
        Files that it may read through compiled code, and the installed packages that it uses.
    reset : callable
        Empties the caches that would hide a run's reading.
    released : str or None
        The fingerprint that release 0.1.0 gave it, which stores of format 1 go by.
    flaw : str
        What that one is known to have left out, if anything.
    doubt : str
        Why runs that an earlier release stored may differ from today's. One is then made again.
    may_read : bool
        Whether a run may read what the fingerprint does not cover.

    Examples
    --------
    >>> calframe.Provenance(fingerprint="beam 2", parts={"the mesh": "fine"}).fingerprint
    'beam 2'
    """

    fingerprint: str
    parts: Mapping[str, str] = field(default_factory=dict)
    sources: Sequence[Path] = ()
    folder: Path = field(default_factory=Path.cwd)
    in_process: bool = True
    files: Sequence[Path] = ()
    packages: Sequence[str] = ()
    reset: Callable[[], object] = field(default=dict)
    released: str | None = None
    flaw: str = ""
    doubt: str = ""
    may_read: bool = True


class Simulator(ABC):
    """The computer model y_s(x, θ).

    Attributes
    ----------
    expensive : bool
        Whether it gets a budget of runs and a surrogate even if the study has no `design`.
    has_memory : bool
        Whether its rows are series. If not, the core still finds out where it can.
    by_name : bool
        Whether it reads its arguments by name, so that stored runs outlast a change of order.
    retry_failed : bool
        Whether runs that the store records as failed are made again.
    limits : str
        Settings such as a timeout. A recorded failure stands only while they are the same.

    Examples
    --------
    >>> class Line(calframe.Simulator):
    ...     def evaluate(self, x, theta):
    ...         return theta[0] * x[:, 0]
    >>> x = np.linspace(0, 1, 11)
    >>> round(calframe.calibrate(Line(), x, 2 * x, parameters={"a": (0, 5)}).theta["a"], 6)
    2.0
    """

    expensive = False
    has_memory = False
    by_name = False
    retry_failed = False
    limits = ""

    @abstractmethod
    def evaluate(self, x: Array, theta: Array) -> ArrayLike:
        """The output at the rows of `x` (n, d) for one `theta` (q,).

        The shape is (n,), or (n, k) for k responses; a frame or a mapping is matched to them by
        name. On failure, return NaN, or raise `RunFailed`
        to give the cause.
        """

    def evaluate_many(self, x: Array, thetas: Array) -> ArrayLike | None:
        """The output (m, n) or (m, n, k) for `thetas` (m, q); None if that is no faster."""
        return None

    def jacobian(self, x: Array, theta: Array) -> Any:
        """The derivatives of the output by θ, in the user's units; None if it has none.

        The shape is (n, q) or (n, k, q), or a mapping from parameters' names to (n,) or (n, k).
        A parameter that a mapping leaves out, or whose slopes hold NaN, is differenced instead.
        """
        return None

    def notes_for_result(self) -> Sequence[str]:
        """Sentences for the result, on choices that this simulator made for the user."""
        return ()

    def inputs_taken(self, signature: Signature) -> Sequence[str]:
        """The `signature`'s inputs that it reads. Other columns of a data frame are left out."""
        return signature.inputs

    def for_study(self, signature: Signature) -> Simulator:
        """This simulator, told the study's names. The core calls it before any run."""
        return self

    def fingerprint(self) -> str | None:
        """Text that changes whenever the outputs may. By default, its code and state tell."""
        return None

    def provenance(self) -> Provenance | None:
        """What the fingerprint rests on. None if it is the whole of the simulator's identity."""
        return None

    def stored_runs(
        self, inputs: Sequence[str], parameters: Sequence[str], response: str
    ) -> Runs | None:
        """Past runs, columns in the order named. If there are any, `evaluate` is never called."""
        return None
