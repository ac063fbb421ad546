"""Keeps the values of environment variables that a study names out of what is stored."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

_VARIABLE = re.compile(r"""\$\{\s*oc\.env\s*:\s*['"]?([^\s'",}$]*)""")
# A shorter value, such as 4, is common in other text too; chosen.
_DISTINCTIVE = 6


@dataclass
class Secrets:
    """By name, the `values` of the variables that a study takes through ${oc.env:NAME}."""

    values: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def named(cls, names: Iterable[str]) -> "Secrets":
        return cls({name: os.environ[name] for name in names if os.environ.get(name)})

    @classmethod
    def of_config(cls, unresolved: Any) -> "Secrets":
        return cls.named(name for text in _texts(unresolved) for name in _VARIABLE.findall(text))

    def conceal(self, options: Any) -> Any:
        """Text that was made from the study, or lists and mappings of it, without the values."""
        return _mapped(options, lambda text: self._replace(text, self.values))

    def conceal_in_prose(self, text: str) -> str:
        """Any other text, such as a program's error, in which short values stay."""
        long = {name: value for name, value in self.values.items() if len(value) >= _DISTINCTIVE}
        return self._replace(text, long)

    def reveal(self, options: Any) -> Any:
        """The inverse of `conceal`."""

        def put_back(text: str) -> str:
            for name, value in self.values.items():
                text = text.replace(_placeholder(name), value)
            return text

        return _mapped(options, put_back)

    def left_unresolved(self, resolved: Any, unresolved: Any) -> Any:
        """The `resolved` config, with whatever came from a variable as it was written."""
        if isinstance(resolved, dict) and isinstance(unresolved, dict):
            return {k: self.left_unresolved(v, unresolved.get(k)) for k, v in resolved.items()}
        if isinstance(resolved, list) and isinstance(unresolved, list):
            return list(map(self.left_unresolved, resolved, unresolved))
        if not (isinstance(unresolved, str) and "${" in unresolved):
            return resolved
        # It may refer to another key that names a variable.
        holds = any(value in text for text in _texts(resolved) for value in self.values.values())
        return unresolved if holds or _VARIABLE.search(unresolved) else resolved

    @staticmethod
    def _replace(text: str, values: Mapping[str, str]) -> str:
        names = {value: name for name, value in values.items()}
        patterns = [
            re.escape(value)
            if len(value) >= _DISTINCTIVE
            else rf"(?<![\w.]){re.escape(value)}(?![\w.])"
            for value in sorted(names, key=len, reverse=True)
        ]
        if not patterns:
            return text
        return re.sub("|".join(patterns), lambda match: _placeholder(names[match[0]]), text)

    def names_in(self, concealed: Any) -> list[str]:
        texts = list(_texts(concealed))
        return [name for name in self.values if any(_placeholder(name) in text for text in texts)]


def _placeholder(name: str) -> str:
    return f"${{oc.env:{name}}}"


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _mapped(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _mapped(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(item, change) for item in value]
    return change(value) if isinstance(value, str) else value
