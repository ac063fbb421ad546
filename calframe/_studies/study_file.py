"""Read the YAML of a study, within limits that keep a faulty file from exhausting the machine."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from calframe._base.errors import InputError
from calframe._tables.decoding import decode, read_bytes

# Chosen far above what a study needs, and low enough for Hydra to compose in seconds.
MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_VALUES = 20_000

_TO_A_FILE = "Keep data in a file of its own, and name it under data.path."
_TAG = "tag:yaml.org,2002:"
# The keys under which nothing is true or false, so that NO and off are names or levels.
_NAMING = {"data", "inputs", "parameters", "simulator.columns", "simulator.curves"}
_NAMING |= {"simulator.sheet", "simulator.missing", "noise.along", "noise.trials"}
_PLAIN_TAGS = {_TAG + kind for kind in ("map", "seq", "str", "int", "float", "bool", "null")}


class _Loader(yaml.SafeLoader):
    """Reads scalars as people mean them: 1e-3 and 010 are numbers, and dates and 1:30 are text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        start: [pair for pair in pairs if pair[0] not in (_TAG + "timestamp", _TAG + "value")]
        for start, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        if kind is yaml.ScalarNode and implicit[0]:
            if re.fullmatch(r"[-+]?[0-9]+", value):
                return _TAG + "int"
            if ":" in value and tag in (_TAG + "int", _TAG + "float"):
                return _TAG + "str"
        return tag

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            if node.tag == _TAG + "int" and re.fullmatch(r"[-+]?[0-9_]+", str(node.value)):
                return int(node.value.replace("_", ""))
            return super().construct_object(node, deep)
        except (ValueError, KeyError, IndexError):
            problem = f"{str(node.value)[:40]!r} is no {node.tag.removeprefix(_TAG)}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None


_Loader.add_implicit_resolver(
    _TAG + "float",
    re.compile(r"[-+]?(?:(?:[0-9][0-9_]*(?:\.[0-9_]*)?|\.[0-9]+)[eE][-+]?[0-9]+|\.[0-9]+)$"),
    list("-+0123456789."),
)


@dataclass
class _Extent:
    """How large and how deep a value is once its aliases are written out."""

    anchor: str | None = None
    values: int = 1
    characters: int = 0
    depth: int = 0


def read_study(path: Path) -> dict[str, Any]:
    """The keys and values of a study file, with `${...}` left for Hydra to resolve.

    Raises
    ------
    InputError
        If the file is not a YAML mapping, repeats a key or is beyond a limit.
    """
    text = decode(path, read_bytes(path, MAX_BYTES, _TO_A_FILE), None)
    try:
        _check_limits(path, text)
        loader = _Loader(text)
        root = loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{path} must hold keys and values. `calframe init` writes a study.")
        _keep_names(root)
        _check_keys(path, root, loader)
        body: dict[str, Any] = _unshared(loader.construct_document(root))
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, text, error) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line} has a control character. Remove it.") from None
    return body


def _check_limits(path: Path, text: str) -> None:
    """Measures the study from the parser's events, which needs neither recursion nor memory."""
    anchors: dict[str, _Extent] = {}
    stack: list[_Extent] = []
    total = _Extent(values=0)
    for event in yaml.parse(text, _Loader):
        where = f"{path}, line {event.start_mark.line + 1}" if event.start_mark else path
        if (tag := getattr(event, "tag", None)) not in (None, "!", *_PLAIN_TAGS):
            raise InputError(f"{where}: the tag {tag} is not accepted. Remove it.")
        if isinstance(event, yaml.CollectionEndEvent):
            value, added = stack.pop(), _Extent(values=0)
        elif isinstance(event, yaml.NodeEvent):
            value = added = _extent_of(event, anchors, where)
        else:
            continue
        total.values += added.values
        total.characters += added.characters
        if len(stack) + value.depth > MAX_DEPTH:
            raise InputError(
                f"{where} is nested beyond the limit of {MAX_DEPTH} levels. Flatten it."
            )
        if total.values > MAX_VALUES or total.characters > MAX_BYTES:
            raise InputError(
                f"{where}: with its aliases written out, the study passes the limit of "
                f"{MAX_VALUES:,} keys and values or {MAX_BYTES / 2**20:g} MiB. {_TO_A_FILE}"
            )
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append(value)
            continue
        if value.anchor:
            anchors[value.anchor] = value
        if stack:
            stack[-1].values += value.values
            stack[-1].characters += value.characters
            stack[-1].depth = max(stack[-1].depth, value.depth + 1)


def _extent_of(event: yaml.NodeEvent, anchors: dict[str, _Extent], where: object) -> _Extent:
    """That of a scalar, an alias, or a collection that has only begun."""
    if isinstance(event, yaml.CollectionStartEvent):
        return _Extent(event.anchor, depth=1)
    if isinstance(event, yaml.ScalarEvent):
        # Hydra parses ${a:${b:...}} by recursion.
        depth = _bracket_depth(event.value) if "${" in event.value else 0
        return _Extent(event.anchor, characters=len(event.value), depth=depth)
    if event.anchor not in anchors:
        raise InputError(
            f"{where}: *{event.anchor} refers to no finished &{event.anchor} above it. "
            "Write the value out, or put it in quotes if it is text."
        )
    return anchors[event.anchor]


def _bracket_depth(text: str) -> int:
    depth = deepest = 0
    for bracket in re.findall(r"[][{}]", text):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        deepest = max(deepest, depth)
    return deepest


def _keep_names(node: yaml.Node, place: tuple[str, ...] = ()) -> None:
    """YAML takes NO, on and off for booleans. Where a name or a level stands, they are text."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _keep_names(item, place)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            _keep_names(key, ("data",))
            _keep_names(value, (*place, str(key.value)))
    elif node.tag == _TAG + "bool" and _NAMING & {".".join(place[:1]), ".".join(place[:2])}:
        is_switch = place[0] == "parameters" and place[2:] == ("integer",)
        node.tag = node.tag if is_switch else _TAG + "str"


def _check_keys(path: Path, node: yaml.Node, loader: _Loader) -> None:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_keys(path, item, loader)
    if not isinstance(node, yaml.MappingNode):
        return
    lines: dict[object, int] = {}
    for key, value in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode) or key.tag == _TAG + "null":
            raise InputError(f"{path}, line {line}: a key must be a name. Put it in quotes.")
        if key.tag != _TAG + "merge":
            name = loader.construct_object(key)
            if name in lines:
                raise InputError(
                    f"{path}, line {line}: duplicate key {key.value}, first given in line "
                    f"{lines[name]}. Keep one of them."
                )
            lines[name] = line
        _check_keys(path, value, loader)


def _unshared(value: Any) -> Any:
    """A copy in which changing one use of an alias leaves the others as they are."""
    if isinstance(value, dict):
        return {key: _unshared(item) for key, item in value.items()}
    return list(map(_unshared, value)) if isinstance(value, list) else value


def _syntax_error(path: Path, text: str, error: yaml.MarkedYAMLError) -> InputError:
    mark, start = error.problem_mark, error.context_mark
    where = f"{path}, line {mark.line + 1}, column {mark.column + 1}" if mark else str(path)
    context = f" ({error.context} from line {start.line + 1})" if start and error.context else ""
    if mark and text[mark.index : mark.index + 1] == "\t":
        remedy = "Use spaces, not tabs."
    elif "\u00a0" in text:
        line = text.count("\n", 0, text.index("\u00a0")) + 1
        remedy = f"Line {line} has a no-break space; type an ordinary one."
    elif "escape" in str(error.problem):
        remedy = "Put text with a backslash in single quotes."
    else:
        remedy = "Check the indentation, brackets and quotes there."
    return InputError(f"{where}: {error.problem}{context}. {remedy}")
