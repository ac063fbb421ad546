"""Finds where θ is plausible, and lays patches over the emulator there."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from calframe._base.arrays import Array, Mask, spread
from calframe._base.errors import CalframeError
from calframe._design.aim import Aim, Finding
from calframe._design.approach import competitors
from calframe._design.ellipsoid import Ellipsoid
from calframe._design.evidence import Evidence
from calframe._design.patches import LocalFit, errors_at, fit_near, is_crowded
from calframe._simulation.simulator import Runs
from calframe._surrogates.emulator import Emulator, Exploration
from calframe._surrogates.training import Trainer, Training, finished_rows

# The limits below are chosen.
# A patch must leave under this share of the whole emulator's error; or that, for aimed points.
_HELPS, _HELPS_AIMED = 0.5, 0.9
# An emulator that misses by this share of the runs' spread needs no windows.
_EXACT = 1e-3
# The emulator of all of Θ takes crowded curves no closer than this share of the ranges.
_THINNED = 0.03
# A patch is laid anew about an estimate that lies beyond this share of its reach, so many times.
_OFF_CENTRE, _MOST_MOVES = 0.5, 2
# Elsewhere, θ is explored if the emulator's sd is within this share of the best fit's misfit, or
# within this many times its sd there. That is judged at so many of the measured points.
_OF_MISFIT, _OF_BEST, _GAUGED = 0.5, 3.0, 12


@dataclass(eq=False)
class Localisation:
    """The emulator of some runs, with its patches.

    Attributes
    ----------
    aimed : bool
        Whether the runs come from a sequential design.
    whole, training : Emulator, and list of Training
        The fit to all of Θ, if one was made.
    fits : list of LocalFit
    minima : list of Ellipsoid
        Those of least squares that compete, the best first.
    """

    aim: Aim
    trainer: Trainer
    runs: list[Runs]
    aimed: bool
    whole: Emulator | None = None
    training: list[Training] = field(default_factory=list)
    fits: list[LocalFit] = field(default_factory=list)
    minima: list[Ellipsoid] = field(default_factory=list)

    @property
    def emulator(self) -> Emulator:
        trainer = self.trainer
        below = self.whole or Emulator([], trainer.space, trainer.layout)
        return replace(below, patches=[fit.patch for fit in self.fits])

    @cached_property
    def findings(self) -> list[Finding]:
        """The default estimates on the emulator."""
        return self.aim.findings(self.emulator, self.minima[0])

    @property
    def is_good_everywhere(self) -> bool:
        """Whether the emulator of all of Θ predicts each run from the others all but exactly."""
        return not self.fits and all(
            each.errors is not None and each.errors.std() < _EXACT * each.values.std()
            for each in self.training
        )

    def add(self, ellipsoid: Ellipsoid) -> bool:
        """Lay a patch about the `ellipsoid` if that helps, and say whether it does."""
        fit = fit_near(self.trainer, self.runs, ellipsoid)
        if fit is None or not self._helps(fit):
            return False
        # A patch whose centre lies well inside the new one has no more to give.
        kept = [f for f in self.fits if fit.patch.distances(f.patch.centre[None])[0] > _OFF_CENTRE]
        self.fits = [*kept, fit]
        vars(self).pop("findings", None)
        return True

    def _helps(self, fit: LocalFit) -> bool:
        if fit.crowded and not self.runs[0].x.shape[1]:
            return True
        if self.whole is None:
            return not self.fits
        ratios = []
        for local, whole in zip(fit.training, self.training, strict=True):
            near, far = errors_at(local, fit.inner), errors_at(whole, fit.inner)
            if near is None or far is None or not far.any():
                return False
            ratios.append(np.mean(near**2) / np.mean(far**2))
        share = _HELPS_AIMED if self.aimed and self.runs[0].x.shape[1] else _HELPS
        return bool(np.mean(ratios) < share**2)

    def covers(self, theta: Array) -> bool:
        features = self.trainer.space.features(theta[None])
        return any(fit.patch.distances(features)[0] <= _OFF_CENTRE for fit in self.fits)

    def follow_estimates(self) -> None:
        """Add patches until the default estimates lie well inside one."""
        for _ in range(_MOST_MOVES):
            outside = [each.ellipsoid for each in self.findings]
            outside = [each for each in outside if is_crowded(self.runs[0], each)]
            if not any(self.add(each) for each in outside if not self.covers(each.theta)):
                return

    def finished(self) -> Emulator:
        """The emulator, knowing which θ it has explored."""
        emulator = self.emulator
        if not self.minima:
            return emulator
        pooled, best = self.aim.responses.pooled, self.minima[0].theta[None]
        x = pooled.x[spread(len(pooled.y), _GAUGED)]
        misfit = math.sqrt(np.mean((pooled.y - emulator.at(pooled.x).mean(best)) ** 2))
        sd = math.sqrt(emulator.at(x).variance(best).mean())
        confined = is_crowded(self.runs[0], self.minima[0])
        loose = max(_OF_MISFIT * misfit, _OF_BEST * sd)
        # Where runs have sought the minima, another counts only if it is placed nearly as well.
        close = max(misfit / math.sqrt(len(pooled.y)), _OF_BEST * sd) if confined else loose
        return replace(emulator, exploration=Exploration(x, loose, min(close, loose), confined))


def gives_curves(runs: Runs, trainer: Trainer) -> bool:
    """Whether each run can be set against all the measurements."""
    return not (runs.x.shape[1] or trainer.random)


def localise(
    aim: Aim, trainer: Trainer, runs: Sequence[Runs], *, aimed: bool, everywhere: bool = True
) -> Localisation:
    """Unless it must serve `everywhere`, an emulator of whole curves has its patches alone."""
    finished, space = finished_rows(runs)[0], trainer.space
    local, crowded = Localisation(aim, trainer, finished, aimed), list[Ellipsoid]()
    if gives_curves(runs[0], trainer) and space.free and len(finished[0].y) > len(space.free) + 1:
        with suppress(CalframeError):
            evidence = Evidence(runs, aim.responses, space)
            minima = [each.ellipsoid for each in competitors(evidence)]
            crowded = [each for each in minima if is_crowded(finished[0], each)]
            local.minima = minima if minima[0] in crowded or not everywhere else []
    # The best minimum comes last, and so lies on top.
    for ellipsoid in reversed([] if not local.minima else crowded or local.minima[:1]):
        local.add(ellipsoid)
    if everywhere or not local.fits:
        thinned = (lambda kept: _thinned(kept, trainer)) if local.fits else None
        local.whole, local.training = trainer.whole(runs, thinned)
    if not local.minima and len(finished[0].y):
        local.minima = aim.minima(local.emulator)
        for ellipsoid in reversed(local.minima if space.free and not trainer.random else []):
            if not local.covers(ellipsoid.theta):
                local.add(ellipsoid)
    if local.fits:
        local.follow_estimates()
    return local


def _thinned(runs: Runs, trainer: Trainer) -> Mask:
    space = trainer.space
    cube, kept = space.to_cube(runs.theta), np.zeros(len(runs.y), dtype=bool)
    tree, covered = KDTree(cube), kept.copy()
    for i, point in enumerate(cube):
        if not covered[i]:
            kept[i] = True
            covered[tree.query_ball_point(point, _THINNED * math.sqrt(len(point)))] = True
    return kept if kept.sum() > 2 * len(space.names) + 1 else np.ones(len(kept), dtype=bool)
