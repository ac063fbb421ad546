"""Warns where the measurements contradict their noise model."""

from calframe._calibration.assembly import Assembly
from calframe._calibration.noise_verdicts import Checked, Judge
from calframe._checks.residual_tests import Findings, scrutinise
from calframe._problem.problem import Problem
from calframe._search.estimate import Estimate


def check_noise(
    assembly: Assembly, problem: Problem, estimate: Estimate, checked: list[Checked]
) -> dict[str, float]:
    """Add the warnings. Returns each noise's variance, in units of that modelled."""
    layout, rigid = assembly.layout, not assembly.estimator.allows_discrepancy
    axes = (
        [layout.inputs.variables[layout.series.along]] if layout.series else layout.inputs.free[:8]
    )
    tested: dict[str, Findings] = {}
    for response in checked:
        if response.residuals.degrees_of_freedom >= 4:
            columns = response.noise.data.columns
            inputs = {v.name: columns[v.name] for v in axes if v.name in columns}
            # Counts are too lumpy for their residuals to be judged one by one.
            shaped = response.noise.normal or response.noise.free_size
            tested[response.name] = scrutinise(
                response.residuals, response.fitted, inputs, response.noise.data, rigid, shaped
            )
    informations = {}
    for response in checked:
        slopes = response.residuals.white[:, :-1]
        variance = tested[response.name].variance if response.name in tested else 1.0
        informations[response.name] = slopes.T @ slopes / variance
    for response in checked:
        others = sum(value for name, value in informations.items() if name != response.name)
        judge = Judge(
            assembly, problem, estimate, response, others + 0 * informations[response.name]
        )
        for warning in judge.warnings(tested.get(response.name), rigid):
            problem.warn(*warning)
    return {name: findings.variance for name, findings in tested.items()}
