"""From the bytes of a text file to its lines."""

import codecs
import re
from pathlib import Path

from .errors import LogError

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = (
    b"PK\x03\x04",
    b"\xd0\xcf\x11\xe0",
    b"\x1f\x8b",
    b"\x89HDF",
    b"\x93NUMPY",
    b"PAR1",
    b"MATLAB 5.0 MAT",
)


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether a code page was assumed. The last is empty if the file ends with a line end."""
    data = path.read_bytes()
    if data.startswith(_NOT_TEXT):
        raise LogError(
            f"{path}: this is a workbook, an archive or another binary file, not text. "
            "Save it as CSV, or give it the suffix .npz or .mat if it is one of those."
        )
    encoding = encoding or _wide_encoding(data)
    assumed = 0
    if encoding:
        text = _decode(data, encoding, path)
    else:
        # A wrong code page can spoil a name, which then matches nothing, but never a number.
        text = data.decode("utf-8", "surrogateescape")
        if not text.isascii():
            text, assumed = re.subn("[\udc80-\udcff]", _as_windows_1252, text)
    return _split(text.lstrip("\ufeff")), assumed > 0


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str, path: Path) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise LogError(f"{path}: {encoding!r} is not an encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = len(_split(data[: error.start].decode(encoding, "replace")))
        raise LogError(
            f"{path}, line {line}: the text is not valid {encoding} ({error.reason}). "
            "Check that the file is complete, or give the right `encoding` option."
        ) from None


def _as_windows_1252(match: re.Match[str]) -> str:
    return bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace")


def _split(text: str) -> list[str]:
    # str.splitlines would also break at form feeds and the like, and miscount the lines.
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
