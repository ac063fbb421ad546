"""The interface of norms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from calframe._data.domain import Domain
from calframe._search.discrete_norm import DiscreteNorm

if TYPE_CHECKING:
    from calframe._problem.problem import Problem


class Norm(ABC):
    """The distance between two functions of x. For `needs_dense_matrix`, see `Estimator`."""

    needs_dense_matrix = False

    @abstractmethod
    def discretize(self, domain: Domain, level: int) -> DiscreteNorm:
        """The norm on `domain`. The core raises `level` from 0 until θ̂ stops moving."""

    def adapt(self, problem: Problem) -> Norm:
        """This norm with whatever it learns from the data filled in."""
        return self

    def describe(self) -> Mapping[str, Any]:
        """Learnt settings for the result, as JSON values."""
        return {}
