"""The figures of a result."""

from typing import Any


def figures(result: Any) -> dict[str, Any]:
    return {}
