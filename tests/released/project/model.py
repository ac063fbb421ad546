"""Simulators whose fingerprints reach calframe's own names. Editing this voids the samples."""

from dataclasses import dataclass, replace

import numpy as np

import calframe
from calframe import InputError, Kernel, RunFailed, Signature, Simulator, cholesky, read_columns

KERNEL = Kernel(family="matern", nu=1.5, phi=2.0)
UNIT = calframe.Process.condition(
    calframe.Observations.pool([0.0, 1.0, 2.0], [0.0, 0.0, 0.0], 0.0),
    Kernel(phi=1e4),
    scales=np.array([100.0]),
    ratio=0.0,
    mean="zero",
)


def failing(x, theta):
    if theta[0] > 5.5:
        raise RunFailed("too steep")
    return theta[0] * x[:, 0]


def importing(x, theta):
    if x.shape[1] != 1:
        raise InputError(f"{read_columns.__name__} gave too many columns")
    one = cholesky(KERNEL(x[:1], x[:1]))[0][0, 0]
    return one * theta[0] * x[:, 0] + UNIT.signal


@dataclass(frozen=True)
class Line(Simulator):
    offset: float = 0.0
    signature: Signature | None = None

    def for_study(self, signature):
        return replace(self, signature=replace(signature, folder=None))

    def evaluate(self, x, theta):
        return theta[0] * x[:, self.signature.inputs.index("position")] + self.offset


@calframe.hookimpl
def calframe_simulators():
    return {"line": Line}
