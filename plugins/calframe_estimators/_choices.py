"""An estimator's choice of discrepancy: a name, a mapping with `name`, or an instance."""

from collections.abc import Mapping
from typing import Any

from calframe import Discrepancy, InputError, Kernel


def name_of(choice: Any) -> object:
    return choice.get("name", "gp") if isinstance(choice, Mapping) else choice


def is_absent(choice: Any) -> bool:
    return choice.vanishes if isinstance(choice, Discrepancy) else name_of(choice) == "none"


def aims_at_best_fit(choice: Any) -> bool:
    return (
        choice.constrained if isinstance(choice, Discrepancy) else name_of(choice) == "orthogonal"
    )


def with_kernel(choice: Any, kernel: Kernel | None) -> Any:
    """The `choice`, with the estimator's own `kernel` among its options."""
    if not isinstance(choice, str | Mapping | Discrepancy):
        raise InputError(
            f"estimator.discrepancy must be a name such as gp or none, a mapping with `name`, or "
            f"an instance, not {choice!r}."
        )
    if kernel is None:
        return choice or "gp"
    if is_absent(choice):
        raise InputError("discrepancy: none has no kernel. Remove estimator.kernel.")
    if isinstance(choice, Discrepancy) or (isinstance(choice, Mapping) and "kernel" in choice):
        raise InputError("This discrepancy has its own kernel, if any. Remove estimator.kernel.")
    return {**({"name": choice} if isinstance(choice, str) else choice), "kernel": kernel}


def stationary_kernel(choice: Any) -> Kernel | None:
    """The kernel of the discrepancy "gp", however it is written, if that is a stationary one."""
    if isinstance(choice, Discrepancy) or name_of(choice) != "gp":
        return None
    kernel = choice.get("kernel", {}) if isinstance(choice, Mapping) else {}
    kernel = kernel if isinstance(kernel, Kernel) else Kernel(**kernel)
    return None if "__call__" in kernel.overridden else kernel
