"""Runs several estimators on one assembled problem, so that they share the simulator's runs."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from calframe._base.errors import CalframeError, InputError, unknown
from calframe._base.options import option_names
from calframe._calibration.assembly import assemble
from calframe._calibration.calibrate import conclude
from calframe._calibration.preparation import Assembly, for_estimator
from calframe._calibration.result import Result
from calframe._data.measurements import Data
from calframe._problem.estimator import Estimator
from calframe._problem.norms import L2Norm
from calframe._registry.registry import DEFAULTS, Registry, split_choice
from calframe._studies.study import Study

_log = logging.getLogger("calframe")
_USUAL = ("l2", "ko", "modified_ko", "ols")
_SHARED = ("kernel", "rho")


def choose_estimators(study: Study, names: Sequence[str] | None) -> dict[str, Estimator]:
    """The estimators by name. The study's own gets its options, the rest its kernel and rho."""
    registry = Registry(study.keys.plugins, study.folder)
    own, options = split_choice("estimator", study.keys.estimator)
    own = own or DEFAULTS["estimator"]
    # Built even if it is not among `names`, so that a misspelt option is never passed over.
    known = {own: registry.create("estimator", study.keys.estimator)[1]}
    chosen = list(dict.fromkeys([*_USUAL, own] if names is None else names))
    if not chosen:
        raise InputError("Name at least one estimator, as in --estimators l2,ko.")
    for name in chosen:
        if name not in registry.entries["estimator"]:
            raise unknown("estimator", name, registry.names("estimator"))
        if name != own:
            accepted = option_names(registry.entries["estimator"][name].cls)
            shared = {key: options[key] for key in _SHARED if key in options and key in accepted}
            if name == "modified_ko" and isinstance(shared.get("kernel"), Mapping):
                # Another estimator's fixed phi would replace the schedule, leaving plain KO.
                shared["kernel"] = {k: v for k, v in shared["kernel"].items() if k != "phi"}
            known[name] = registry.create("estimator", {"name": name, **shared})[1]
    return {name: known[name] for name in chosen}


def assemble_once(study: Study, data: Data, **changes: Any) -> Assembly:
    """The problem that all estimators start from, with `changes` to the study's keys."""
    return assemble(replace(study.keys, estimator="l2", **changes), data, study.folder)


def variant(base: Assembly, name: str, estimator: Estimator) -> Assembly:
    """`base` for another estimator. Only one that takes a norm is given the study's."""
    problem = for_estimator(base.problem, base.cheap.space, estimator)
    problem.norm, problem._intervals = problem.norm if estimator.takes_norm else L2Norm(), False
    if estimator.takes_norm and "_reality" in vars(base.problem):
        problem._reality = base.problem._reality
    problem._warnings = [
        w for w in problem._warnings if not (estimator.takes_priors and w["code"] == "unused_prior")
    ]
    norm = base.names["norm"] if estimator.takes_norm else None
    names = {**base.names, "estimator": name, "norm": norm}
    return replace(base, problem=problem, estimator=estimator, names=names)


def estimate_all(
    base: Assembly, estimators: Mapping[str, Estimator]
) -> dict[str, Result | CalframeError]:
    """Each estimator's result, or its error. If all fail, the first error is raised."""
    outcomes: dict[str, Result | CalframeError] = {}
    for name, estimator in estimators.items():
        _log.info("Estimating with %s from %d points", name, len(base.problem.y))
        base.cheap.failures.clear()
        try:
            outcomes[name] = conclude(variant(base, name, estimator), 0.0)
        except CalframeError as error:
            outcomes[name] = error
    errors = [outcome for outcome in outcomes.values() if isinstance(outcome, CalframeError)]
    if len(errors) == len(outcomes):
        raise errors[0]
    return outcomes
