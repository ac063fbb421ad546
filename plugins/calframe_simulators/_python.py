"""A simulator that is a Python function."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

import calframe
from calframe import InputError, Provenance, Signature, Simulator
from calframe_simulators._arguments import Binding, bindings
from calframe_simulators._conventions import FirstThatWorks
from calframe_simulators._jacobians import LIBRARIES, Differentiated, WrittenJacobian
from calframe_simulators._options import as_paths, as_timeout
from calframe_simulators._timed import call_within

_COLUMN = "an earlier release gave the function a column, where it now gets a vector"


@dataclass(frozen=True, kw_only=True)
class PythonSimulator(Simulator):
    """Calls `function(x, theta)`, or a function that takes the study's names.

    Parameters
    ----------
    function : callable
        Maps `x` (n, d) and `theta` (q,) to the outputs (n,). One such as f(t, a, k) gets its
        inputs and parameters by name. In a study, "model.py:name".
    jacobian : callable, "torch" or "jax", optional
        A function with the same arguments that returns the slopes: (n, q), (n, k, q), or a mapping
        by parameter. Or the library that `function` is written with, which then differentiates it.
    vectorized : bool
        If true, `function` takes `theta` (m, q) and returns exactly (m, n).
    retry_failed : bool
        Whether to make again the runs that the store has as failed.
    version : str, optional
        If set, it alone is the simulator's identity in a store.
    depends : list of paths
        Files or folders whose change makes this another simulator.
    timeout : float, optional
        Seconds after which a call is ended. Each call then has a forked process of its own.
    """

    function: Callable[..., Any]
    # `for_study` replaces this option by the method of the same name that the core calls.
    jacobian: Literal["torch", "jax"] | Callable[..., Any] | None = None  # type: ignore[assignment]
    vectorized: bool = False
    retry_failed: bool = False
    version: str | int | float | None = None
    depends: Sequence[str | Path] = ()
    timeout: float | None = None
    study_folder: Path = Path()
    _binding: ClassVar[Binding | None] = None
    # If the function could be meant in either of two ways: those, and which has worked.
    _either: ClassVar[tuple[Signature, list[Binding | None], FirstThatWorks] | None] = None
    _watched: ClassVar["calframe.Watched | None"] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "timeout", as_timeout(self.timeout))
        if self.timeout is not None:
            object.__setattr__(self, "limits", f"timeout={float(self.timeout)}")
            if not hasattr(os, "fork"):
                raise InputError(
                    "simulator.timeout needs a system that can fork. Remove it, or make the "
                    "function a script and use simulator=command."
                )
        as_paths("depends", self.depends)

    def __getstate__(self) -> dict[str, Any]:
        # The fingerprint of a simulator that holds this one must stay that of release 0.1.0.
        unused = {"version": self.version is None, "timeout": self.timeout is None}
        unused["jacobian"] = self.jacobian is None
        unused |= dict.fromkeys(("depends", "study_folder"), not self.depends)
        return {key: value for key, value in self.__dict__.items() if not unused.get(key)}

    def inputs_taken(self, signature: Signature) -> Sequence[str]:
        """Those that the function names, or all of them."""
        binding = bindings(self.function, signature)[0]
        return signature.inputs if binding is None else binding.inputs

    def for_study(self, signature: Signature) -> Simulator:
        """This simulator, once its function is known to fit the study."""
        told, ways = copy.copy(self), bindings(self.function, signature)
        binding = ways[0]
        if len(ways) > 1 and not isinstance(self.jacobian, str | Differentiated):
            object.__setattr__(told, "_either", (signature, ways, FirstThatWorks()))
        elif binding is not None:
            object.__setattr__(told, "_binding", binding)
        if self.depends:
            object.__setattr__(told, "_watched", self._watch())
        if self.jacobian is not None:
            object.__setattr__(told, "jacobian", self._slopes_for(signature, binding))
        return told

    def _slopes_for(self, signature: Signature, binding: Binding | None) -> Callable[..., Any]:
        given: Any = self.jacobian
        if isinstance(given, Differentiated):
            given = given.package
        if isinstance(given, str):
            if given not in LIBRARIES:
                raise InputError(
                    f"simulator.jacobian must be a function, torch or jax, not {given!r}."
                )
            return LIBRARIES[given](self.function, binding, self.vectorized, signature.responses)
        function: Any = given.function if isinstance(given, WrittenJacobian) else given
        its_ways = bindings(function, signature, "simulator.jacobian")
        return WrittenJacobian(function, its_ways[0], self.vectorized)

    @property
    def label(self) -> str:
        """The function's name, for listings of a store."""
        return getattr(self.function, "__qualname__", type(self.function).__name__)

    def fingerprint(self) -> str | None:
        """A digest of the function and of the user's code and values that it reaches."""
        if self.version is not None:
            return f"version {self.version}"
        provenance = self.provenance()
        return provenance.fingerprint if provenance else None

    def provenance(self) -> Provenance | None:
        """Those parts, or None if the function holds something that cannot be looked into."""
        if (
            self.version is not None
            or (of_function := calframe.provenance_of(self.function)) is None
        ):
            return None
        calling = ""
        if self._binding:
            names = self._binding.signature
            calling += f" by name {self._binding.sources} {names.integers} {dict(names.levels)}"
        if self.vectorized:
            calling += " vectorized"
        watched = self._watched or self._watch()
        files = watched.digests()
        return replace(
            of_function,
            fingerprint=f"{of_function.fingerprint}{calling}{f' {files}' if files else ''}",
            parts={**of_function.parts, "the way it is called": calling, **watched.parts()},
            sources=[*of_function.sources, *watched.paths],
            released=f"{of_function.released}{calling}",
            flaw=of_function.flaw or ("simulator.depends" if files else ""),
            # Only a function with memory can tell a column from a vector and work with both.
            doubt=_COLUMN if self._either and self._either[0].series and self._either[1][0] else "",
        )

    def _watch(self) -> "calframe.Watched":
        folder = Path(self.study_folder).absolute()
        return calframe.Watched(
            folder / Path(path).expanduser() for path in as_paths("depends", self.depends)
        )

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        """The output at the rows of `x` (n, d) for one `theta` (q,), shape (n,) or (n, k)."""
        return self._batch(x, theta[None])[0] if self.vectorized else self._call(x, theta)

    def evaluate_many(
        self, x: NDArray[np.float64], thetas: NDArray[np.float64]
    ) -> ArrayLike | None:
        """The output for each row of `thetas` from one call, if the function is vectorized."""
        return self._batch(x, thetas) if self.vectorized else None

    def _call(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> Any:
        if self._either is None:
            return self._call_with(self._binding, x, theta)
        signature, ways, choice = self._either
        size = len(x) * len(signature.responses) * (len(theta) if self.vectorized else 1)
        return choice.call([partial(self._call_with, way) for way in ways], x, theta, size)

    def _call_with(
        self, binding: Binding | None, x: NDArray[np.float64], theta: NDArray[np.float64]
    ) -> Any:
        call = self.function
        if isinstance(self.jacobian, Differentiated):
            call = self.jacobian.values
        elif binding:
            call = partial(binding.call, call)
        if not (self._watched or self.timeout):
            return call(x, theta)
        try:
            return (
                call_within(self.timeout, lambda: call(x, theta))
                if self.timeout
                else call(x, theta)
            )
        finally:
            if self._watched:
                self._watched.require_unchanged()

    def _batch(self, x: NDArray[np.float64], thetas: NDArray[np.float64]) -> Any:
        # Not asarray: it would uncover the values that a masked array marks as failed.
        output = self._call(x, thetas)
        if hasattr(output, "m_as"):  # NumPy would drop its unit, which the core must see
            return output
        output = np.asanyarray(output.detach().cpu() if hasattr(output, "detach") else output)
        expected = (len(thetas), len(x))
        if not x.shape[1] and output.ndim == 2:
            output = output[:, None]
        if output.shape[:2] != expected:
            raise InputError(
                f"The vectorized simulator returned shape {output.shape} at θ = "
                f"{thetas[0].tolist()}; expected {expected}. Return one row for each row of theta "
                "and one column for each row of x, or set simulator.vectorized to false."
            )
        return output
