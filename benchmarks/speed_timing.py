"""Times a piece of work over several seeds, inside one process."""

import time
from collections.abc import Callable
from statistics import median


def timed(work: Callable, *arguments, **options) -> tuple[float, object]:
    """The seconds that a call takes, and its value."""
    start = time.perf_counter()
    value = work(*arguments, **options)
    return time.perf_counter() - start, value


def medians(trial: Callable[[int], dict], seeds: int, warm_up: Callable | None = None) -> dict:
    """The median of each figure of `trial(seed)`, with the trials themselves under `each`.

    One call, with a seed of its own, comes first and is not counted. Slow work can give a smaller
    `warm_up` for it.
    """
    (warm_up or trial)(seeds)
    each = [trial(seed) for seed in range(seeds)]
    return {key: median(one[key] for one in each) for key in each[0]} | {"each": each}
