"""Input decks and arguments written as Jinja templates."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

from calframe import InputError, RunFailed, Signature

Value = float | str


@dataclass(frozen=True)
class Template:
    """A template's `text`, and what to call it in messages."""

    name: str
    text: str

    def check(self, signature: Signature) -> None:
        """Refuse bad syntax and unknown names, even in branches that few runs would take."""
        from jinja2 import TemplateSyntaxError, meta, nodes

        try:
            tree = _compile(self.text).environment.parse(self.text)
        except TemplateSyntaxError as error:
            raise InputError(
                f"The template {self.name}, line {error.lineno}: {error.message} "
                "Put text that is not Jinja between {% raw %} and {% endraw %}."
            ) from None
        choices = [*signature.parameters, *signature.inputs, "x", "theta", "rows", "n"]
        for name in sorted(meta.find_undeclared_variables(tree)):
            self._require(name, choices)
        members = {"theta": signature.parameters, "x": signature.inputs}
        for rebound in tree.find_all(nodes.Name):
            if rebound.ctx != "load":
                members.pop(rebound.name, None)
        for loop in tree.find_all(nodes.For):
            if getattr(loop.iter, "name", "") == "rows" and isinstance(loop.target, nodes.Name):
                self._check_members(loop, {loop.target.name: signature.inputs})
        self._check_members(tree, members)

    def render(self, x: dict[str, list[Value]], theta: dict[str, Value]) -> str:
        """The text for one run. Values are never themselves read as templates."""
        from jinja2 import StrictUndefined, UndefinedError

        rows = [dict(zip(x, row, strict=True)) for row in zip(*x.values(), strict=True)] or [{}]
        names: dict[str, Any] = theta | rows[0]
        if len(rows) > 1:
            for name in x:
                hint = f"{name!r} has {len(rows)} values in this run, so loop over rows or x.{name}"
                names[name] = StrictUndefined(hint)
        names |= {"x": x, "theta": theta, "rows": rows, "n": len(rows)}
        try:
            return _compile(self.text).render(names)
        except UndefinedError as error:
            raise InputError(f"In the template {self.name}, {error}. Correct it.") from None
        except ArithmeticError as error:
            raise RunFailed(f"the template {self.name} raised {error!r}") from None
        except Exception as error:
            raise InputError(f"The template {self.name} raised {error!r}. Correct it.") from None

    def _check_members(self, tree: Any, members: dict[str, tuple[str, ...]]) -> None:
        from jinja2 import nodes

        for node in tree.find_all((nodes.Getattr, nodes.Getitem)):
            owner = getattr(node.node, "name", None)
            key = node.attr if isinstance(node, nodes.Getattr) else getattr(node.arg, "value", None)
            if owner in members and isinstance(key, str) and not hasattr(dict, key):
                self._require(key, list(members[owner]), f"{owner}.")

    def _require(self, name: str, choices: list[str], prefix: str = "") -> None:
        if name not in choices:
            nearest = get_close_matches(name, choices, n=1)
            hint = f" Did you mean {prefix + nearest[0]!r}?" if nearest else ""
            raise InputError(
                f"The template {self.name} uses the unknown name {prefix + name!r}.{hint} "
                f"Choose from: {', '.join(prefix + choice for choice in choices) or 'nothing'}."
            )


@lru_cache(maxsize=64)
def _compile(text: str) -> Any:
    from jinja2 import Environment, StrictUndefined

    return Environment(
        undefined=StrictUndefined,
        keep_trailing_newline=True,
        newline_sequence="\r\n" if "\r\n" in text else "\n",
    ).from_string(text)
