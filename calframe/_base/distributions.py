"""Continuous distributions of scipy.stats, chosen by name."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from calframe._base.errors import InputError, unknown


def distribution(given: object, where: str) -> Any:
    """A frozen distribution from one, or from a mapping such as {name: norm, loc: 0, scale: 1}."""
    from scipy import stats

    if isinstance(given, stats.rv_continuous):
        given = {"name": given.name}
    if hasattr(given, "icdf"):  # SciPy's newer classes call these methods by other names
        names = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
        names |= {same: same for same in ("logpdf", "pdf", "cdf")}
        return SimpleNamespace(**{ours: getattr(given, theirs) for ours, theirs in names.items()})
    if hasattr(given, "logpdf"):
        return given
    given = {"name": given} if isinstance(given, str) else given
    if not isinstance(given, Mapping) or "name" not in given:
        raise InputError(
            f"{where} must name a scipy.stats distribution, as in "
            "{name: norm, loc: 0, scale: 1}, or be a frozen one, as stats.norm(0, 1) is."
        )
    options = dict(given)
    name = options.pop("name")
    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    if not isinstance(name, str) or name not in families:
        raise unknown(f"distribution for {where}:", name, families)
    shapes = (families[name].shapes or "").replace(",", " ").split()
    for key in options:
        if key not in (*shapes, "loc", "scale"):
            raise unknown(f"{where} key", key, (*shapes, "loc", "scale"))
    try:
        frozen = families[name](**options)
        if np.isfinite(frozen.median()):
            return frozen
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{where}: {options} does not define a {name} distribution. "
        f"It takes numbers for {', '.join([*shapes, 'loc'])} and a positive scale."
    )
