"""Reading users' files: limits, encodings and numbers in text, in one place."""

import codecs
import os
import re
from pathlib import Path

from pp_cdf._core.errors import InvalidNet

#: PGLib's largest case, of 78,484 buses, takes 25 MB as a MATPOWER file.
MAX_FILE_MB = 256
#: How many numbers a file may compute or unpack. That case has 3 million.
MAX_CELLS = 20_000_000
#: How deep brackets, blocks and structs may nest.
MAX_DEPTH = 32
_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity|nan)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_size(path: Path, size: int) -> None:
    """Refuse content beyond the size limit, before it is read."""
    if size > MAX_FILE_MB * 2**20:
        raise InvalidNet(f"{path}: {size / 2**20:.0f} MB is beyond the limit of {MAX_FILE_MB} MB")


def read_bytes(file: str | os.PathLike[str]) -> bytes:
    """The content of a regular file within the size limit."""
    path = Path(file)
    check_size(path, path.stat().st_size)
    if not path.is_file():
        raise InvalidNet(f"{path} is not a file")
    return path.read_bytes()


def read_text(file: str | os.PathLike[str]) -> str:
    """A text file by its byte-order mark, else as UTF-8, else as Windows-1252; lines end in LF."""
    path, raw = Path(file), read_bytes(file)
    marked = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    try:
        text = raw.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise InvalidNet(f"{path} is truncated or not text") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InvalidNet(f"{path} is not a text file, or is UTF-16 without a byte-order mark")
    if not text.strip():
        raise InvalidNet(f"{path} is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def number_in(text: str) -> float | None:
    """The number that a text states with a decimal point, if it states one."""
    plain = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    return float(plain) if _NUMBER.fullmatch(plain) else None
