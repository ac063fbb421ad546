"""The pages of a result."""

from typing import Any


def report_page(result: Any, drawn: Any = None) -> str:
    return ""


def summary_html(result: Any) -> str:
    return ""


def comparison_page(outcomes: Any) -> str:
    return ""
