"""Settings as people write them, in YAML or as `--key value`.

Values stay text until the setting's type is known. YAML's own guesses are wrong too often: it reads
`2e-5` as a string, `no` as false and a revision of digits as a number.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from loco_hf.errors import LoCoError
from loco_hf.runs.files.text import read_text
from loco_hf.spelling import did_you_mean

MAX_BYTES = 65_536
MAX_DEPTH = 8
MAX_VALUES = 5_000

BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d+)?")
_KIND_NAMES = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number such as 0.5 or 2e-5",
    "str": "text",
    "list": "a list",
    "dict": "a section of `key: value` lines",
}


class Text(str):
    """A key or a value as it was written.

    `origin` says where it was written, for error messages. `quoted` says that it is text, whatever it looks
    like.
    """

    origin: str
    quoted: bool

    def __new__(cls, text: str, origin: str, quoted: bool = False) -> "Text":
        """Keep `text`, without its outer spaces unless it was quoted."""
        self = super().__new__(cls, text if quoted else text.strip())
        self.origin, self.quoted = origin, quoted
        return self


def read_settings(path: Path) -> dict[str, Any]:
    """Read a YAML file as nested dicts and lists of `Text`."""
    settings = _parse(read_text(path, max_bytes=MAX_BYTES), str(path))
    if not isinstance(settings, dict):
        raise LoCoError(f"{path} must hold `key: value` lines, with a space after each colon.")
    return settings


def parse_overrides(arguments: Sequence[str]) -> list[tuple[Text, Any]]:
    """Return the keys and values in arguments of the forms `--key value`, `--key=value` and `--flag`."""
    pairs = []
    remaining = list(arguments)
    while remaining:
        argument = remaining.pop(0)
        flag, equals, text = argument.partition("=")
        if not flag.startswith("--") or flag == "--":
            raise LoCoError(
                f"Unexpected argument {argument!r}. After the recipe, write settings as --key value."
            )
        if not equals:
            text = remaining.pop(0) if remaining and not remaining[0].startswith("--") else None  # type: ignore[assignment]
        pairs.append((Text(flag[2:], flag), _override_value(text, flag)))
    return pairs


class _BareFlag(Text):
    """The value of a `--flag` that was given without one, which only a true-or-false setting accepts."""


def _override_value(text: str | None, flag: str) -> Any:
    if text is None:
        return _BareFlag("true", flag)
    if re.fullmatch(r"\[.*\]|\{\s*(\S+:.*)?\}", text, re.DOTALL) and "{prompt}" not in text:
        return _parse(text, flag) or ([] if text.startswith("[") else {})
    return Text(text, flag, quoted=text != text.strip())


def _parse(text: str, source: str) -> Any:
    # Web pages and word processors indent with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=:)\xa0", lambda spaces: " " * len(spaces[0]), text)
    try:
        documents = list(_Builder(text, source).documents())
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Use spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise LoCoError(f"{source}{line}: not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise LoCoError(f"{source}: not valid YAML: {str(error).splitlines()[0]}.") from None
    if len(documents) > 1:
        raise LoCoError(f"{source} holds {len(documents)} YAML documents. Keep one.")
    return documents[0] if documents else None


class _Builder:
    """A builder of values from the YAML parser's events, so that a limit stops it early and no tag is run."""

    def __init__(self, text: str, source: str) -> None:
        self.events = yaml.parse(text, Loader=yaml.SafeLoader)
        self.source = source
        self.anchors: dict[str, Any] = {}
        self.count = self.characters = 0

    def documents(self) -> Iterator[Any]:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent) and (value := self._value(next(self.events), 0)):
                yield value

    def _value(self, event: Any, depth: int) -> Any:
        origin = f"{self.source}, line {event.start_mark.line + 1}"
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise LoCoError(f"{origin}: `*{event.anchor}` names no anchor. Put quotes round plain text.")
            self._count_copy(self.anchors[event.anchor], depth, origin)
            return self.anchors[event.anchor]
        self._count(getattr(event, "value", ""), depth, origin)
        if event.tag is not None:
            raise LoCoError(f"{origin}: YAML tags such as {event.tag} are not read. Write the plain value.")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = Text(event.value, origin, quoted=event.style is not None)
        else:
            items = []
            while not isinstance(child := next(self.events), yaml.CollectionEndEvent):
                items.append(self._value(child, depth + 1))
            value = items if isinstance(event, yaml.SequenceStartEvent) else _mapping(items, origin)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def _count_copy(self, value: Any, depth: int, origin: str) -> None:
        self._count(value if isinstance(value, str) else "", depth, origin)
        if not isinstance(value, str):
            for child in [*value, *value.values()] if isinstance(value, dict) else value:
                self._count_copy(child, depth + 1, origin)

    def _count(self, text: str, depth: int, origin: str) -> None:
        self.count, self.characters = self.count + 1, self.characters + len(text)
        if self.characters > MAX_BYTES:
            raise LoCoError(
                f"{origin}: with each `*` written out, this passes the limit of {MAX_BYTES:,} bytes."
            )
        if depth > MAX_DEPTH:
            raise LoCoError(f"{origin}: nested deeper than the limit of {MAX_DEPTH} levels.")
        if self.count > MAX_VALUES:
            raise LoCoError(f"{origin}: more than the limit of {MAX_VALUES:,} keys and values.")


def _mapping(items: list[Any], origin: str) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, Text):
            raise LoCoError(f"{origin}: a key must be a plain name.")
        if key in mapping:
            raise LoCoError(f"{key.origin}: `{key}` is set twice. Keep one.")
        mapping[key] = value
    return mapping


def kinds_of(annotation: object) -> frozenset[str]:
    """Return the names of the outer types in an annotation: int, list and None for "int | list[str] | None"."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return frozenset(re.findall(r"\w+", re.sub(r"\[[^|]*\]", "", text)))


def typed_section(
    section: Mapping[str, Any], kinds: Mapping[str, frozenset[str]], prefix: str = ""
) -> dict[str, Any]:
    """Convert each value of a section to its key's type, and refuse unknown keys."""
    for key in section:
        if key not in kinds:
            raise unknown_key(key, kinds, prefix)
    return {str(key): typed(key, value, kinds[key], prefix) for key, value in section.items()}


def unknown_key(key: str, known: Collection[str], prefix: str = "", hint: str = "") -> LoCoError:
    """Return the error for an unknown key, with `hint` or else the nearest of the `known` keys."""
    hint = hint or did_you_mean(key, known, "--" * is_option(key) + prefix)
    return LoCoError(f"{located(key)}unknown key `{prefix}{key[:80]}`.{hint}")


def is_option(key: str) -> bool:
    """Return whether `key` was given on the command line."""
    return isinstance(key, Text) and key.origin.startswith("--")


def located(text: object) -> str:
    """Return where a key or value was written, as the start of an error message."""
    return f"{text.origin}: " if isinstance(text, Text) else ""


def typed(key: str, value: Any, kinds: frozenset[str], prefix: str = "") -> Any:
    """Convert one value to the first of its `kinds` that fits, or raise an error that says what was expected."""
    if isinstance(value, _BareFlag) and "bool" not in kinds:
        raise LoCoError(f"{value.origin} needs a value.")
    if not isinstance(value, Text):
        if type(value).__name__ in kinds:
            return guessed(value)
    else:
        word = value.strip().lower()
        if "None" in kinds and (word == "" or (not value.quoted and word in ("null", "~", "none"))):
            return None
        if "bool" in kinds and (word in BOOLEANS or word in ("0", "1")):
            return BOOLEANS.get(word, word == "1")
        # As a count, 2.000 is two in one country and two thousand in the next.
        number = None if "int" in kinds and re.fullmatch(r"\d+\.\d{3}", word) else _number(word)
        if number is not None and ("float" in kinds or ("int" in kinds and number == int(number))):
            return number if "float" in kinds else int(number)
        if "str" in kinds and word:
            return str(value)
        if "list" in kinds and word:
            return [item.strip() for item in value.split(",")]
    expected = " or ".join(name for kind, name in _KIND_NAMES.items() if kind in kinds)
    got = repr(str(value)[:80]) if isinstance(value, str) else _KIND_NAMES[type(value).__name__]
    raise LoCoError(f"{located(value) or located(key)}`{prefix}{key}` must be {expected}; got {got}.")


def guessed(value: Any) -> Any:
    """Convert a value whose type is not declared, as YAML 1.2 would read it."""
    if isinstance(value, dict):
        return {str(key): guessed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [guessed(item) for item in value]
    if not isinstance(value, Text):
        return value
    word = value.lower()
    if value.quoted:
        return str(value)
    if word in ("", "null", "~"):
        return None
    if word in ("true", "false"):
        return word == "true"
    number = _number(word)
    return str(value) if number is None else number


def _number(word: str) -> int | float | None:
    word = word.replace("\N{MINUS SIGN}", "-")
    if len(word) > 100 or not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
        return None
    return float(word) if "." in word or "e" in word else int(word)
