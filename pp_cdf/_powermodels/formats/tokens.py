"""The tokens of MATLAB statements, and errors that name their line."""

import re

#: Only statements and rows that are not plain numbers count towards this.
MAX_TOKENS = 200_000
JOINED = "\v"  # stands for a line break after `...`, so that lines can still be counted
TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_TOKEN = re.compile(
    r"[^\S\n]*(?:(?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)"
    rf"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)|(?P<text>{TEXT})"
    r"|(?P<sign>\.[*/^]|[=~<>]=|.|\Z))",
    re.DOTALL,
)


class MatlabError(ValueError):
    """The file is not a case that can be read."""


def line_of(text: str, at: int) -> int:
    """The number of the line in the file."""
    return 1 + text.count("\n", 0, at) + text.count(JOINED, 0, at)


class Tokens:
    """A cursor in a text without comments. At the end of the text, `word` is empty."""

    def __init__(self, text: str) -> None:
        self.text, self._count = text, 0
        self.move_to(0)

    def move_to(self, at: int) -> None:
        """Make the first token from this position on the current one."""
        match = _TOKEN.match(self.text, at)
        assert match and match.lastgroup  # the last alternative matches anything
        self.kind, self.word = match.lastgroup, match[match.lastgroup]
        self.start, self.end = match.span(self.kind)
        self.after_space = self.start > at

    def take(self) -> str:
        """Pass the current token and return it."""
        self._count += 1
        if self._count > MAX_TOKENS:
            raise self.error(f"the statements are beyond the limit of {MAX_TOKENS:,} tokens")
        word = self.word
        self.move_to(self.end)
        return word

    def accept(self, word: str) -> bool:
        """Pass the current token if it is this one."""
        return self.word == word and bool(self.take())

    def expect(self, word: str) -> None:
        """Pass the current token, which must be this one."""
        if not self.accept(word):
            raise self.unexpected()

    def unexpected(self) -> MatlabError:
        """The error for a token that has no place here."""
        if not self.text[self.start :].strip():
            return self.error("the statement is not closed; is the file truncated?")
        return self.unsupported(repr(self.word[:40]))

    def unsupported(self, what: str) -> MatlabError:
        """The error for what may be valid MATLAB."""
        return self.error(
            f"{what} is not plain MATPOWER (version 2) data, nor among the statements that are "
            "evaluated; load the case in MATPOWER and write it out with savecase"
        )

    def error(self, problem: str) -> MatlabError:
        """An error at the current token, with its line."""
        first = max(self.text.rfind(end, 0, self.start) for end in ("\n", JOINED)) + 1
        shown = self.text[max(first, self.start - 60) : self.start + 40].partition("\n")[0]
        return MatlabError(
            f"line {line_of(self.text, self.start)}: {' '.join(shown.split())!r}: {problem}"
        )
