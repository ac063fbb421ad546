"""The keys that a study and `calibrate` share, and the components they choose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

from calframe._base.errors import InputError
from calframe._data.noise_model import NoiseModel
from calframe._registry.registry import Registry, split_choice
from calframe._surrogates.choice import SurrogateChoice
from calframe._surrogates.surrogate import Surrogate


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Those keys, with their defaults."""

    parameters: Any
    simulator: Any
    inputs: Any = None
    rows: Literal["auto", "independent", "series"] = "auto"
    constraints: Any = None
    derived: Any = None
    domain: Any = "auto"
    estimator: Any = None
    norm: Any = None
    noise: Any = None
    surrogate: Any = None
    field_surrogate: Any = None
    executor: Any = None
    design: Any = None
    search: Any = None
    store: Path | Literal[False] | None = None
    adopt_runs: str | int | None = None
    plugins: tuple[Path, ...] = ()
    threads: int = 1
    seed: int = 0
    # Whether they were given as keywords, so that advice is written in Python too.
    in_python: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError(f"seed must not be negative, but is {self.seed}.")
        if self.threads < 1:
            raise InputError(f"threads must be at least 1, not {self.threads}.")


def choose_surrogate(registry: Registry, group: str, given: Any) -> SurrogateChoice:
    """The surrogate for `group`, its options checked at once. `auto` goes by the data's size."""

    def by_size(options: Mapping[str, Any], size: int) -> tuple[str, Surrogate]:
        return registry.create(group, {"name": registry.default(group, options, size), **options})

    name, options = ("own", {}) if isinstance(given, Surrogate) else split_choice(group, given)
    if name in (None, "auto"):
        by_size(options, 0)
        return SurrogateChoice(partial(by_size, options), partial(by_size, {}), not options)
    made = registry.create(group, given)
    known = None if isinstance(given, Surrogate) else options
    return SurrogateChoice(lambda _: made, partial(by_size, {}), options=known)


def noise_choices(given: Any, responses: Sequence[str]) -> list[Any]:
    """What the study's `noise` says of each response. Keys that name one are for it alone."""
    if not isinstance(given, Mapping):
        return [given] * len(responses)
    rest = {key: value for key, value in given.items() if key not in responses}
    return [given.get(name, rest or None) for name in responses]


def is_auto(choice: Any) -> bool:
    return choice == "auto" if isinstance(choice, str) else choice == {"name": "auto"}


def choose_noise(
    registry: Registry, given: Any, responses: Sequence[str]
) -> list[tuple[str, NoiseModel]]:
    """Each response's noise model. `auto` starts as the default one."""
    choices = noise_choices(given, responses)
    for choice in choices:
        if isinstance(choice, Mapping) and choice.get("name") == "auto" and not is_auto(choice):
            raise InputError("noise=auto takes no options. Remove them, or name a noise model.")
    return [registry.create("noise", None if is_auto(choice) else choice) for choice in choices]
