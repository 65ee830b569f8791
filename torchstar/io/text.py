"""YAML and JSON as people really save them.

Scalars stay text for the schema to interpret. YAML's own rules would read `2e5` as text,
`010` as 8 and `no` as False.
"""

import codecs
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from torchstar.errors import InputError
from torchstar.io.foreign import text_bytes
from torchstar.limits import MAX_TEXT_BYTES
from torchstar.scenario.section import Uneven

_MAX_DEPTH = 20
_MAX_VALUES = 100_000  # counted with aliases expanded
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_UNEVEN = re.compile(r"\d,\d+, |, [-+]?\d+,\d")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages leave in pasted text.
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u201c\u201d\u2018\u2019", "- \"\"''", "\ufeff\u200b\x1a")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError("the text is cut short or damaged; save it again as UTF-8") from None
        # Keys and values are ASCII, so a wrong code page can only garble comments.
        text = data.decode("cp1252", errors="replace")
    return text.translate(_TYPOGRAPHY)


class _Builder:
    """Builds plain data from YAML's events, which keeps depth and aliases under control."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def build(self, event: Any, depth: int) -> Any:
        line, before = f"line {event.start_mark.line + 1}", self.values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"{line}: the alias *{event.anchor} has no anchor before it")
            value, size = self.anchors[str(event.anchor)]
            self.values += size
        elif depth > _MAX_DEPTH:
            raise InputError(f"{line}: nested more than {_MAX_DEPTH} deep; flatten it")
        elif event.tag is not None and "python" in event.tag:
            raise InputError(f"{line}: Python tags are not read; give plain values")
        else:
            self.values += 1
            value = self._content(event, depth)
            if event.anchor is not None:
                self.anchors[event.anchor] = value, self.values - before
        if self.values > _MAX_VALUES:
            raise InputError(
                f"{line}: over {_MAX_VALUES:,} values with aliases expanded; use fewer of them"
            )
        return value

    def _content(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.ScalarEvent):
            return None if not event.style and event.value.lower() in ("~", "null") else event.value
        items, marks = [], []
        while not isinstance(inner := next(self.events), yaml.CollectionEndEvent):
            items.append((self.build(inner, depth + 1), inner.start_mark.line + 1))
            marks.append((inner.start_mark.index, inner.end_mark.index))
        if isinstance(event, yaml.SequenceStartEvent):
            tight = {after[0] - before[1] == 1 for before, after in itertools.pairwise(marks)}
            return (Uneven if len(tight) > 1 else list)(item for item, _ in items)
        mapping: dict[str, Any] = {}
        for (key, line), (value, _) in zip(items[::2], items[1::2], strict=True):
            if not isinstance(key, str):
                raise InputError(f"line {line}: a key must be a name")
            if key in mapping and not key[:1].isdigit():  # The schema explains decimal commas.
                raise InputError(f"line {line}: duplicate key '{key}'; keep one")
            mapping[key] = value
        merged = mapping.pop("<<", [])
        for parent in merged if isinstance(merged, list) else [merged]:
            if not isinstance(parent, dict):
                raise InputError(f"line {items[0][1]}: '<<' merges mappings only")
            mapping = {**parent, **mapping}
        return mapping


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"duplicate key '{key}'; keep one")
        mapping[key] = value
    return mapping


def _line_of(pattern: str, text: str) -> int:
    """The first line that matches outside quotes and # comments, from 1; or 0."""
    bare = (re.sub(r"\"[^\"]*\"|'[^']*'|#.*", "_", line) for line in text.splitlines())
    return next((number for number, line in enumerate(bare, 1) if re.search(pattern, line)), 0)


def _foreign_comment(text: str) -> str | None:
    line = _line_of(r"(^|[\s,{\[])(//|/\*|%)", text)
    return (
        f"line {line}: JSON has no comments, and YAML's start with #; remove it" if line else None
    )


def _known_slip(text: str) -> str | None:
    line = _line_of(r"^ *\t", text) if text.lstrip()[:1] != "{" else 0
    tab = f"line {line}: it is indented with a tab, which YAML forbids; indent with spaces"
    return tab if line else _foreign_comment(text)


def without_empties(data: Any, path: str = "") -> tuple[Any, list[str]]:
    """`data` with None for each key that was left empty, and those keys with dots."""
    if isinstance(data, str) and not data.strip():
        return None, [path]
    if not isinstance(data, dict | list):
        return data, []
    keys = list(data) if isinstance(data, dict) else range(len(data))
    parts = [without_empties(data[key], f"{path}.{key}".lstrip(".").lower()) for key in keys]
    values, empties = [value for value, _ in parts], [key for _, found in parts for key in found]
    return dict(zip(keys, values, strict=True)) if isinstance(data, dict) else type(data)(
        values
    ), empties


def null_keys(data: Any, path: str = "") -> list[str]:
    """The keys with dots whose value is null."""
    if not isinstance(data, dict | list):
        return [path] * (data is None)
    items = data.items() if isinstance(data, dict) else enumerate(data)
    paths = ((f"{path}.{str(key).strip()}".lstrip(".").lower(), each) for key, each in items)
    return [key for inner, each in paths for key in null_keys(each, inner)]


def parse_text(text: str) -> Any:
    """One YAML or JSON document as dictionaries, lists, text and None."""
    try:  # YAML reads nearly all JSON, but not its tabs.
        if not _UNEVEN.search(text):
            return json.loads(text, object_pairs_hook=_unique, parse_int=str, parse_float=str)
        text = text.replace("\t", " ") if json.loads(text) else text
    except (json.JSONDecodeError, RecursionError):
        pass
    if text.lstrip()[:1] in ("{", "/") and (slip := _foreign_comment(text)):
        raise InputError(slip)  # YAML would take the comment for a key.
    documents = []
    try:
        events = iter(yaml.parse(text, Loader=_LOADER))
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                documents.append(_Builder(events).build(event, 0))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        shown = "".join(text.splitlines()[line : line + 1])[:40]
        advice = f"{error.problem}; check the brackets, the commas and the indentation"
        raise InputError(_known_slip(text) or f"line {line + 1}, {shown!r}: {advice}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError("this is not YAML or JSON text; save it again as UTF-8") from None
    documents = [each for each in documents if each not in (None, "")]
    if len(documents) > 1:
        raise InputError("it holds several documents, split by '---'; keep one")
    return documents[0] if documents else None


def read_text(path: Path) -> Any:
    """The data in a YAML or JSON file."""
    data = text_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError("a text file may hold at most 1 MB; put matrices in a .mat or .npz file")
    return parse_text(_decode(data))
