"""Runs several estimators on one assembled problem, so that they share the simulator's runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from calframe._base.errors import CalframeError, InputError, log, unknown
from calframe._base.options import option_names
from calframe._calibration.assembly import Assembly
from calframe._calibration.budget import assemble
from calframe._calibration.calibrate import conclude
from calframe._data.given import Data
from calframe._problem.problem import Estimator
from calframe._registry.registry import Registry, split_choice
from calframe._storage.record import Record
from calframe._studies.study import Study


def choose_estimators(study: Study, names: Sequence[str] | None) -> dict[str, Estimator]:
    """The estimators by name. The study's own gets its options, the rest those that they share."""
    registry = Registry(study.keys.plugins, study.folder)
    entries = registry.entries["estimator"]
    options = split_choice("estimator", study.keys.estimator)[1]
    # Built even if it is not among `names`, so that a misspelt option is never passed over.
    known = dict([registry.create("estimator", study.keys.estimator)])
    if names is None:
        # The usual line-up: the default's siblings whose asymptotics are known.
        plugin = entries[registry.default("estimator")].plugin
        names = [k for k, e in entries.items() if e.plugin == plugin and e.cls.asymptotics]
        names = [*names, *known]
    if not names:
        raise InputError("Name at least one estimator, as in --estimators l2,ko.")
    for name in names:
        if name not in entries:
            raise unknown("estimator", name, entries)
        if name not in known:
            cls = entries[name].cls
            shared = {
                k: v for k, v in cls.shared_options(options).items() if k in option_names(cls)
            }
            known[name] = registry.create("estimator", {"name": name, **shared})[1]
    return {name: known[name] for name in names}


def assemble_once(study: Study, data: Data, **changes: Any) -> Assembly:
    """The problem that all estimators start from, with `changes` to the study's keys."""
    base = assemble(replace(study.keys, estimator=None, **changes), data, study.folder)
    return base.without_random("A comparison of estimators")


def estimate_all(
    base: Assembly, estimators: Mapping[str, Estimator]
) -> dict[str, Record | CalframeError]:
    """Each estimator's result, or its error. If all fail, the first error is raised."""
    outcomes: dict[str, Record | CalframeError] = {}
    for name, estimator in estimators.items():
        log.info("Estimating with %s from %d points", name, len(base.setup.responses.y))
        base.caller.failures.clear()
        try:
            assembly = base.with_estimator(name, estimator)
            outcomes[name] = conclude(assembly, 0.0, intervals=False).record
        except CalframeError as error:
            outcomes[name] = error
    errors = [outcome for outcome in outcomes.values() if isinstance(outcome, CalframeError)]
    if len(errors) == len(outcomes):
        raise errors[0]
    return outcomes
