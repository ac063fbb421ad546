"""The built-in estimators."""

from collections.abc import Mapping
from typing import Any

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
def calframe_default(group: str, options: Mapping[str, Any]) -> str | None:
    if group != "estimator":
        return None
    return "bayes_ko" if {"discrepancy", "sampler"} & set(options) else "l2"
