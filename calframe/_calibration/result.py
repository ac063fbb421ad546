"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from calframe._base.errors import InputError
from calframe._base.files import write_new
from calframe._prediction.predictor import Prediction
from calframe._storage.record import Record, record_fields
from calframe._storage.run_folder import ResultData, read_result, unpack_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Result(Record):
    """What `calibrate`, `run` and `load` return.

    Attributes
    ----------
    estimator : str
    theta : dict
        The estimate, by name. A text level is given as its text.
    interval : dict
        The 95% interval [low, high], by name; for text levels, those that remain plausible.
    ranges : dict
        For each interval with gaps, where minima rival each other, its pieces [low, high].
    random : dict
        For each random parameter: its `sd` between groups on its `scale`, that sd's `interval`,
        and the groups' `values` and `intervals` by their labels in the column `by`.
    discrepancy_range : dict
        If the simulator clearly misfits: by name, the values [low, high] that an unseen error as
        large as the visible one could account for. A physical constant is known no better.
    standard_error : dict
        By name; None for a parameter that the data do not determine.
    error_budget : dict
        By name, the standard errors from "field", "emulator" and "quadrature".
    derived : dict
        For each of the study's `derived`, its "value", "interval" and "standard_error".
    distance : float
        The norm of the difference between reality and the simulator there, in the user's units.
    alternatives : list of dict
        The other local minima, best first, each with "theta" and "distance".
    warnings : list of dict
        Each has a "code" and a "message".
    simulator_calls : int
    diagnostics : dict
    folder : Path or None
        The run folder it was written to by `run`, or read from by `load`.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x, parameters=box, noise_sd=0)
    >>> result.predict([0.25], "simulator").mean.round(3)
    array([0.5])
    """

    _data: ResultData = field(repr=False, compare=False)

    def predict(
        self,
        x: Any = None,
        target: Literal["reality", "simulator", "observation"] = "reality",
        *,
        level: float = 0.95,
    ) -> Prediction:
        """Predict at new points, with bands. Extrapolation raises a Python warning too.

        Parameters
        ----------
        x : (m, d) array, (m,) array, data frame or mapping of columns
            Omit it for a study with no inputs. With a `group`, a column of that name says which
            experiment each point is in.
        target : "reality", "simulator" or "observation"
            The calibrated simulator plus its discrepancy, the simulator alone, or a new
            measurement with its noise.
        level : float
            The probability of each band.
        """
        return self._unchanged().require_fitted().predictor.predict(x, target, level, aloud=True)

    def to_arviz(self) -> Any:
        """A sampler's draws, or those of θ* from `l2`, for ArviZ. Needs `calframe[arviz]`.

        `chain` and `draw` are ArviZ's dimensions, so such a parameter is `chain_` or `draw_`.
        Files and ArviZ 1 allow no slash in a name, and there `kg/m3` is `kg_per_m3`.
        """
        chains = self._data.require_fitted().chains
        if not chains:
            raise InputError(
                f"The estimator {self.estimator} has no draws. Use estimator=bayes_ko or l2."
            )
        try:
            from calframe._calibration.arviz_export import inference_data
        except ImportError:
            raise InputError("ArviZ is not installed. Install calframe[arviz].") from None
        return inference_data(chains)

    def figures(self) -> dict[str, Figure]:
        """The report's figures by name, as matplotlib objects."""
        from calframe._report.figures import figures

        return figures(self, self._unchanged().require_fitted())

    def write_report(self, path: str | Path) -> Path:
        """Write the report, one HTML page, to a file that must not exist yet. Returns its path."""
        from calframe._report.page import report_page

        fitted = self._data.fitted
        write_new(Path(path), report_page(self, fitted, self.figures() if fitted else {}))
        return Path(path)

    def save(self, folder: str | Path) -> Path:
        """Write result.json and model.npz into `folder`, which must hold neither. Returns it."""
        self._unchanged().save(Path(folder))
        return Path(folder)

    def _unchanged(self) -> ResultData:
        """Its data, once the simulator has shown that it is still the one that was calibrated."""
        if self._data.fitted is not None:
            self._data.fitted.require_unchanged()
        return self._data

    def _repr_html_(self) -> str:
        from calframe._report.page import summary_html

        return summary_html(self, self._data.fitted)

    def __reduce__(self) -> tuple[Any, ...]:
        # The fitted model holds the user's functions, which may not pickle; its stored form does.
        return _restore, (self._contents, self._unchanged().pack(), self.folder)


def as_result(data: ResultData) -> Result:
    return Result(**record_fields(data.contents, data.folder), _data=data)


def _restore(contents: dict[str, Any], packed: bytes | None, folder: Path | None) -> Result:
    """What pickles of a Result call, by this name."""
    return as_result(unpack_result(contents, packed, folder))


def load(folder: str | Path, *, simulator: Callable[..., Any] | None = None) -> Result:
    """Read the result in a run folder.

    Predictions call the study's simulator if it is still there and unchanged, and otherwise use
    a stored table of it. `simulator` gives the function to call instead.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> line, box = lambda x, *, slope: slope * x, {"slope": (0, 5)}
    >>> result = calframe.calibrate(line, x, 2 * x, parameters=box, noise_sd=0)
    >>> calframe.load(result.save("kept")).theta == result.theta
    True
    """
    return as_result(read_result(Path(folder), simulator))
