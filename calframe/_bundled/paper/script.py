"""Example 1 of Tuo and Wu (2016): of three rival codes, KO picks the first and L2 the third."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import calframe
from calframe import Kernel, theory

INPUTS = {"x": (-1, 1)}
CODES = (1, 2, 3)
DESIGN = np.linspace(-1, 1, 11)[:, None]
KERNEL = Kernel(family="gaussian", phi=1)
EIGEN = theory.eigenfunctions(KERNEL, INPUTS, count=2)
# Only the discrepancies matter, so reality is zero and each code is minus its discrepancy.
MEASURED = np.zeros(len(DESIGN))
PENS = {
    1: {"label": "ε₁, first eigenfunction", "color": "#0072B2", "linestyle": "-"},
    2: {"label": "ε₂, second eigenfunction", "color": "#D55E00", "linestyle": "--"},
    3: {"label": "ε₃ = sin 2πx", "color": "#009E73", "linestyle": ":", "linewidth": 2},
}


def discrepancy(x: np.ndarray, code: int) -> np.ndarray:
    """Reality minus a code: an eigenfunction with L2 norm √20, or a sine with norm 1."""
    if code == 3:
        return np.sin(2 * np.pi * x[:, 0])
    return np.sqrt(20) * EIGEN(x)[:, code - 1]


def simulator(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The three codes as one simulator, whose parameter says which to run."""
    return -discrepancy(x, int(theta[0]))


def choose(estimator: object) -> calframe.Result:
    """Calibrate the choice of code."""
    return calframe.calibrate(
        simulator,
        DESIGN,
        MEASURED,
        inputs=INPUTS,
        parameters={"code": {"levels": CODES}},
        noise_sd=0,
        estimator=estimator,
        field_surrogate={"kernel": KERNEL, "mean": "zero"},
    )


def likelihood(code: int, phi: float) -> float:
    """KO's profile log-likelihood."""
    kernel = Kernel(family="gaussian", phi=phi)
    return theory.profile_likelihood(simulator, DESIGN, MEASURED, theta=[code], kernel=kernel)


def draw(path: Path, along: np.ndarray, curves: dict, **labels: str) -> None:
    """One curve for each code."""
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    axes = figure.subplots()
    for code, curve in curves.items():
        axes.plot(along, curve, **PENS[code])
    axes.set(xlim=(along[0], along[-1]), **labels)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=140)


def main(folder: Path) -> None:
    """Print the example's numbers and draw its two figures into `folder`."""
    l2 = choose("l2")
    minima = [{"theta": l2.theta, "distance": l2.distance}, *l2.alternatives]
    norms = {int(minimum["theta"]["code"]): minimum["distance"] for minimum in minima}
    rows = [("eigenvalue 1", EIGEN.values[0], "1.546"), ("eigenvalue 2", EIGEN.values[1], "0.398")]
    for code, printed in zip(CODES, ("12.594", "57.908", "17978.65"), strict=True):
        squares = theory.native_norm(KERNEL, DESIGN, discrepancy(DESIGN, code)) ** 2
        rows.append((f"KO's sum of squares, code {code}", squares, printed))
    for code, printed in zip(CODES, ("sqrt(20)", "sqrt(20)", "1"), strict=True):
        rows.append((f"L2 distance, code {code}", norms[code], printed))
    for phi in (1, 6):
        rows += [(f"log-likelihood, code {c}, phi={phi}", likelihood(c, phi), "") for c in CODES]
    print(f"{'quantity':32}{'computed':>14}  in the paper")
    for quantity, computed, printed in rows:
        print(f"{quantity:32}{computed:#14.9g}  {printed}".rstrip())

    wider = theory.eigenfunctions(Kernel(family="gaussian", phi=0.5), INPUTS, count=2).values
    print(
        "\nThe paper's eigenvalues and first two sums of squares do not follow from its stated\n"
        f"kernel, exp(-r^2). Its eigenvalues are near those of exp(-r^2/2): {wider[0]:.7f} and\n"
        f"{wider[1]:.7f}. The ranking of the codes is the same.\n"
    )
    choices = {
        "KO with phi=1": choose({"name": "ko", "kernel": KERNEL}),
        "KO with phi estimated": choose("ko"),
        "KO with phi=6": choose({"name": "ko", "kernel": {"phi": 6}}),
        "L2": l2,
    }
    for method, result in choices.items():
        codes = ", ".join(dict.fromkeys(warning["code"] for warning in result.warnings))
        print(
            f"{method} chooses code {result.theta['code']:g}" + f" (warns: {codes})" * bool(codes)
        )

    x, phis = np.linspace(-1, 1, 401), np.linspace(1, 6, 101)
    draw(
        folder / "discrepancies.png",
        x,
        {code: discrepancy(x[:, None], code) for code in CODES},
        xlabel="x",
        ylabel="discrepancy",
        title="Code 3 has the smallest discrepancy in L2",
    )
    draw(
        folder / "likelihood.png",
        phis,
        {code: [likelihood(code, phi) for phi in phis] for code in CODES},
        xlabel="φ",
        ylabel="profile log-likelihood",
        title="KO's likelihood is highest for code 1, at φ = 1",
    )
    print(f"\nFigures: {folder / 'discrepancies.png'}\n         {folder / 'likelihood.png'}")
