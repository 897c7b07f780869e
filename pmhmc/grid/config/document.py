"""Read a YAML file as its author meant it, and remember the line of every key.

PyYAML's own reading drops one of two equal keys, turns the label `no` into False, `010` into 8
and the wall time `1:30:00` into 5400, and leaves `1e-3` a string. So it only parses here.
"""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from pmhmc.errors import InputError

Place = tuple[str | int, ...]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORDS = {
    **dict.fromkeys(["", "~", "null"]),
    **dict.fromkeys(["true", "yes", "on"], True),
    **dict.fromkeys(["false", "no", "off"], False),
}
_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SEPARATING_TABS = re.compile(r"(?<=[:,])\t+|(?<=\s-)\t+|\t+(?= *(#|$))", re.MULTILINE)
_UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
_CURLY_QUOTES = ("“", "‘", "„")


@dataclass
class Document:
    path: Path
    content: Any = None
    lines: dict[Place, int] = field(default_factory=dict)

    def mistake(self, place: Place, message: str) -> InputError:
        """The error for `message`, led by the file, the nearest known line and the keys."""
        known = [place[:n] for n in range(len(place), 0, -1) if place[:n] in self.lines]
        line = f", line {self.lines[known[0]]}" if known else ""
        keys = ".".join(key for key in place if isinstance(key, str))
        return InputError(f"{self.path}{line}{f' ({keys})' if keys else ''}: {message}")


def read_document(path: Path, is_text: Callable[[Place], bool]) -> Document:
    """Keys always stay text, and so do the values at the places that `is_text` picks."""
    text = _untabbed(read_text(path))
    document = Document(path)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if root is not None:
            document.content = _Builder(document, is_text).build(root, ())
    except yaml.MarkedYAMLError as error:
        raise _syntax_mistake(path, text, error) from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not a text file. Save the config as UTF-8 YAML.") from None
    except RecursionError:
        raise InputError(f"{path}: an alias refers to itself. Write its value out.") from None
    return document


def plain_value(text: str, is_text: bool) -> Any:
    """What unquoted text stands for."""
    word = _WORDS.get(text.lower(), text)
    if is_text:
        return None if word is None else text
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _REAL.fullmatch(text) else word


def read_text(path: Path) -> str:
    """Undecodable bytes are replaced, not refused: in a comment they do no harm."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding or "utf-8", errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")


def _untabbed(text: str) -> str:
    """Turn tabs into spaces, except where mixed indentation makes their width matter."""
    text = _SEPARATING_TABS.sub(" ", text)
    if re.search(r"^\t* +[^\s#]", text, re.MULTILINE):
        return text
    return re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)


def _syntax_mistake(path: Path, text: str, error: yaml.MarkedYAMLError) -> InputError:
    mark = error.problem_mark or error.context_mark
    line = mark.line if mark else 0
    if "\t" in text.split("\n")[line]:
        cure = "Use spaces in place of tabs."
    else:
        cure = "Check the indentation and brackets, and put text with [ ] { } : or * in quotes."
    return InputError(f"{path}, line {line + 1}: this is not YAML ({error.problem}). {cure}")


@dataclass
class _Builder:
    document: Document
    is_text: Callable[[Place], bool]

    def build(self, node: yaml.Node, place: Place) -> Any:
        if isinstance(node, yaml.ScalarNode):
            return self._scalar(node, place)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        for before, item in pairwise(node.value):
            adjoins = item.start_mark.index == before.end_mark.index + 1
            if adjoins and re.fullmatch(r"0\d\d", str(item.value)):
                raise self.document.mistake(place, "write numbers without a thousands separator.")
        if place[-2:-1] == ("sweep",):
            for index, item in enumerate(node.value):
                self.document.lines[*place, index] = item.start_mark.line + 1
        return [self.build(item, (*place, index)) for index, item in enumerate(node.value)]

    def _mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.document.mistake(place, "a key must be a plain name.")
            if key_node.value == "<<":
                merged = self._merged(value_node, place) | merged
                continue
            key = key_node.value
            here = (*place, key)
            first = self.document.lines.get(here)
            self.document.lines[here] = key_node.start_mark.line + 1
            if key in own:
                raise self.document.mistake(
                    here, f"duplicate key {key!r}; it is also on line {first}. Keep one of them."
                )
            self._check_text(key_node, here)
            own[key] = self.build(value_node, here)
        return merged | own

    def _merged(self, node: yaml.Node, place: Place) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for source in node.value if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(source, yaml.MappingNode):
                raise self.document.mistake(place, "only a mapping can be merged with <<.")
            merged = self._mapping(source, place) | merged
        return merged

    def _scalar(self, node: yaml.ScalarNode, place: Place) -> Any:
        self._check_text(node, place)
        return node.value if node.style else plain_value(node.value, self.is_text(place))

    def _check_text(self, node: yaml.ScalarNode, place: Place) -> None:
        text, plain = node.value, node.style is None
        if _UNDECODABLE in text:
            raise self.document.mistake(place, "this is not UTF-8 text. Save the file as UTF-8.")
        if plain and text.startswith(_CURLY_QUOTES):
            raise self.document.mistake(place, 'use straight quotes (") in place of curly ones.')
        if plain and text.count("(") > text.count(")"):
            raise self.document.mistake(
                place,
                f"{text!r} has an open bracket. Inside {{ }} or [ ] a comma ends a value, "
                'so use quotes, as in "normal(0, 3)".',
            )
