"""Reading users' files: size limit and encodings, in one place."""

import codecs
import os
from pathlib import Path

from pp_cdf._core.errors import InvalidNet

#: PGLib's largest case, of 78,484 buses, takes 25 MB as a MATPOWER file.
MAX_FILE_MB = 256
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


def read_text(file: str | os.PathLike[str]) -> str:
    """A text file by its byte-order mark, else as UTF-8, else as Windows-1252; lines end in LF."""
    path = Path(file)
    check_size(path, path.stat().st_size)
    if not path.is_file():
        raise InvalidNet(f"{path} is not a file")
    raw = path.read_bytes()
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
