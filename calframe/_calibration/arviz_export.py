"""Draws for ArviZ, under names that it keeps. Importing this module imports ArviZ."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import arviz

from calframe._base.arrays import Array

_DIMENSIONS = ("chain", "draw")


def inference_data(chains: Mapping[str, Array]) -> Any:
    """The `chains` as the posterior. A warning tells of any that had to be renamed."""
    is_tree = not arviz.__version__.startswith("0.")
    names = _allowed_names(chains, slashes=not is_tree)
    _tell(names)
    posterior = {names.get(name, name): draws for name, draws in chains.items()}
    if is_tree:
        return arviz.from_dict({"posterior": posterior})
    data = arviz.from_dict(posterior=posterior)
    return _WithSlashes(posterior=data.posterior) if "/" in "".join(posterior) else data


def _allowed_names(names: Iterable[str], *, slashes: bool) -> dict[str, str]:
    """A new name, which no other has, for each that needs one."""
    given = list(names)
    renamed: dict[str, str] = {}
    for name in given:
        new = name if slashes else name.replace("/", "_per_")
        if new != name or name in _DIMENSIONS:
            while new in (*given, *_DIMENSIONS, *renamed.values()):
                new += "_"
            renamed[name] = new
    return renamed


def _tell(renamed: Mapping[str, str]) -> None:
    if renamed:
        changes = ", ".join(f"{old!r} is {new!r}" for old, new in renamed.items())
        warnings.warn(f"ArviZ cannot keep every name, so there {changes}.", stacklevel=4)


if arviz.__version__.startswith("0."):

    class _WithSlashes(arviz.InferenceData):
        """Holds names such as kg/m3, and changes them only where a slash would start a group."""

        def _without_slashes(self) -> Any:
            groups = {}
            for group in self.groups():
                _tell(names := _allowed_names(self[group].data_vars, slashes=False))
                groups[group] = self[group].rename(names)
            return arviz.InferenceData(attrs=self.attrs, **groups)

        def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
            return self._without_slashes().to_netcdf(*arguments, **options)

        def to_zarr(self, *arguments: Any, **options: Any) -> Any:
            return self._without_slashes().to_zarr(*arguments, **options)

        def to_datatree(self) -> Any:
            return self._without_slashes().to_datatree()
