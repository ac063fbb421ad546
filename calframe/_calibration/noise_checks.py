"""Tests each response's residuals, and words one verdict on the noise with one way to mend it."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from calframe._calibration.assembly import Assembly
from calframe._calibration.noise_verdicts import MATTERS, Checked, Judge, NoiseVerdict, Notice
from calframe._checks.residual_tests import Findings, scrutinise
from calframe._problem.problem import Problem
from calframe._registry.registry import split_choice
from calframe._search.estimate import Estimate

# With fewer degrees of freedom the residuals are not tested.
_FEWEST = 4
# The inputs that noise is tried along. Chosen.
_MOST_INPUTS = 8


def check_noise(
    assembly: Assembly, problem: Problem, estimate: Estimate, checked: list[Checked]
) -> tuple[list[NoiseVerdict], dict[str, float]]:
    """The verdicts, and each noise's variance in units of that modelled."""
    layout, rigid = assembly.layout, not assembly.estimator.allows_discrepancy
    axes = layout.inputs.free[:_MOST_INPUTS]
    if layout.series:
        axes = (layout.inputs.variables[layout.series.along],)
    tested: dict[str, Findings] = {}
    for response in checked:
        noise = response.noise
        if response.residuals.degrees_of_freedom >= _FEWEST and noise.data.censored is None:
            columns = noise.data.columns
            if assembly.has_noisy_inputs:
                columns = dict(zip(layout.inputs.names, response.x.T, strict=True))
            inputs = {v.name: columns[v.name] for v in axes if v.name in columns}
            # Counts are too lumpy for their residuals to be judged one by one.
            shaped = noise.normal or (noise.free_size and bool((noise.data.y % 1).any()))
            tested[response.name] = scrutinise(
                response.residuals, response.fitted, inputs, noise.data, rigid, shaped
            )
    judges = (Judge(assembly, problem, estimate, each, tested.get(each.name)) for each in checked)
    verdicts = [v for judge in judges if (v := judge.verdict()).notices or v.by_group]
    return verdicts, {name: findings.variance for name, findings in tested.items()}


def noise_warnings(assembly: Assembly, verdicts: Sequence[NoiseVerdict]) -> Iterator[Notice]:
    """A warning for each code. The first has the advice, which mends the others too."""
    notices = [notice for verdict in verdicts for notice in verdict.notices]
    codes = list(dict.fromkeys(code for code, _ in notices))
    advice, mended = _advice(assembly, verdicts)
    for code in codes:
        said = " ".join(sentence for its_code, sentence in notices if its_code == code)
        if code == codes[0]:
            yield code, f"{said} {advice}"
        else:
            yield code, f"{said} The advice under {codes[0]} covers this too." if mended else said


def advised(verdicts: Sequence[NoiseVerdict]) -> dict[str, dict[str, Any]]:
    """The `noise` key for each response that a model would mend. Later verdicts prevail."""
    return {verdict.response: verdict.form.choice for verdict in verdicts if verdict.form}


def _advice(assembly: Assembly, verdicts: Sequence[NoiseVerdict]) -> tuple[str, bool]:
    """The sentences, and whether they name a remedy."""
    by_group = [verdict.by_group for verdict in verdicts if verdict.by_group]
    if by_group and not assembly.estimator.allows_discrepancy:
        return by_group[0], True
    if any(verdict.misfit for verdict in verdicts) and assembly.layout.has_random:
        return "Make another parameter random, or mend the simulator.", True
    if any(verdict.misfit for verdict in verdicts) and not assembly.has_noisy_inputs:
        l2 = 'estimator="l2"' if assembly.settings.in_python else "estimator=l2"
        return f"Use {l2}, which allows for that.", True
    forms = advised(verdicts)
    if not forms or not assembly.serves_noise(forms):
        return "No noise model here allows for that, so the intervals may be off.", False
    effect = "The intervals, and the bands for a new measurement, may be off."
    if len(verdicts) == 1 and (factor := verdicts[0].widening):
        if factor > MATTERS:
            effect = f"The intervals may be up to {factor:.2g} times too narrow."
        elif factor < 1 / MATTERS:
            effect = f"The intervals may be up to {1 / factor:.2g} times too wide."
    return f"{effect} To mend that, set {override(assembly, forms)}.", True


def override(assembly: Assembly, choices: Mapping[str, Mapping[str, Any]]) -> str:
    """What gives these responses those noise models, as the caller would write it."""
    responses = assembly.layout.responses
    if len(responses) == 1:
        given: Any = choices[responses[0]]
    elif assembly.settings.in_python:
        # A keyword replaces the whole of `noise`, so it must hold what was named for the others.
        given = {name: choices.get(name, usual) for name, usual in assembly.noise_choices.items()}
        given = {name: choice for name, choice in given.items() if choice is not None}
    else:
        given = choices
    if assembly.settings.in_python:
        return f"noise={_in_python(given)}"
    words = list(_dotted("noise", given))
    if len(responses) == 1:
        words[0] = f"noise={given['name']}"
    return shlex.join(words)


def _in_python(value: Any) -> str:
    if not isinstance(value, Mapping):
        return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    name, options = split_choice("noise", value) if "name" in value else (None, value)
    if name and not options:
        return _in_python(name)
    return "{" + ", ".join(f"{_in_python(k)}: {_in_python(v)}" for k, v in value.items()) + "}"


def _dotted(key: str, value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _dotted(f"{key}.{name}", inner)
    elif isinstance(value, str) and value.isidentifier():
        yield f"{key}={value}"
    else:
        yield f"{key}={json.dumps(value, ensure_ascii=False, separators=(',', ':'))}"
