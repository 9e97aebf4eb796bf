"""Just enough of the script language to tell what a statement would do, and to rewrite it."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*
    ( "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}? | (?:[^ \t,=!/]|/(?!/))* )
    [ \t]*([,=]?)""",
    re.VERBOSE,
)


class Parameter(NamedTuple):
    """`name=raw`, or a value alone. `raw` keeps its quotes or brackets."""

    name: str
    raw: str

    @property
    def value(self) -> str:
        closing = _QUOTES.get(self.raw[:1])
        return self.raw[1:].removesuffix(closing) if closing else self.raw

    def __str__(self) -> str:
        raw = self.raw or '""'
        return f"{self.name}={raw}" if self.name else raw


def parameters(statement: str) -> Iterator[Parameter]:
    """The parameters of a statement, up to its comment. The first is usually the command."""
    position, name = 0, ""
    while (token := _TOKEN.match(statement, position)) and token[0].strip():
        position = token.end()
        if token[2] == "=" and not name:
            name = Parameter("", token[1]).value.lower()
        else:
            yield Parameter(name, token[1])
            name = ""


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, less blank ones and comments. A block comment takes whole lines."""
    in_comment = False
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    for number, line in enumerate(text.split("\n"), start=1):
        statement = line.strip().strip("\x1a\ufeff")
        in_comment = in_comment or statement.startswith("/*")
        if in_comment:
            in_comment = "*/" not in statement
        elif statement and not statement.startswith(("!", "//")):
            yield number, statement


@cache
def expand(word: str, vocabulary: tuple[str, ...]) -> str | None:
    """The word itself, or else the first of the vocabulary that it abbreviates."""
    if word in vocabulary:
        return word
    return next((full for full in vocabulary if word and full.startswith(word)), None)


def named(given: Sequence[Parameter], vocabulary: tuple[str, ...]) -> Iterator[Parameter]:
    """Parameters under their full names. One without a name follows the one before it."""
    index = -1
    for parameter in given:
        if not parameter.name:
            index += 1
        elif full := expand(parameter.name, vocabulary):
            index = vocabulary.index(full)
        else:
            yield parameter
            continue
        yield Parameter(vocabulary[index] if index < len(vocabulary) else "", parameter.raw)
