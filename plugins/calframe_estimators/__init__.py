"""The built-in estimators."""

from calframe import Estimator, hookimpl
from calframe_estimators._bayesian import BayesianKennedyOHagan
from calframe_estimators._distance import LeastDistance, LeastSquares
from calframe_estimators._kennedy_ohagan import KennedyOHagan, ModifiedKennedyOHagan

__all__ = [
    "BayesianKennedyOHagan",
    "KennedyOHagan",
    "LeastDistance",
    "LeastSquares",
    "ModifiedKennedyOHagan",
]


@hookimpl
def calframe_estimators() -> dict[str, type[Estimator]]:
    return {
        "l2": LeastDistance,
        "ko": KennedyOHagan,
        "modified_ko": ModifiedKennedyOHagan,
        "ols": LeastSquares,
        "bayes_ko": BayesianKennedyOHagan,
    }


@hookimpl
def calframe_default(group: str) -> str | None:
    return "l2" if group == "estimator" else None
