"""From the bytes of a text file to its lines."""

import codecs
import re

from ..errors import LogError

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Formats that are not read, but that a message can name.
_SIGNATURES = {
    b"TDSm": "an NI TDMS file",
    b"ULog\x01": "a PX4 ULog",
    b"#ROSBAG V": "a ROS bag",
    b"\x89MCAP": "an MCAP recording",
    b"MDF     ": "an ASAM MDF file",
    b"SQLite format 3": "an SQLite database",
    b"CDF\x01": "a classic NetCDF file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a PNG picture",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
}
# Loggers fill the unused end of a file with zeros or erased flash, and DOS ends it with Ctrl-Z.
_FILLERS = "\0\x1a\udcff"
_CONTROL = re.compile("[\0-\x08\x0e-\x1a\x1c-\x1f\x7f]")
# Random bytes have 10% of control characters. A serial capture may have a few.
_MOST_CONTROL = 0.04
_SAMPLE = 4096


def read_lines(data: bytes, name: str, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether a code page was assumed. The last is empty if the file ends with a line end."""
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise _binary(name, f"{kind}, a binary format that is not read")
    encoding = encoding or _wide_encoding(data)
    # A wrong code page can spoil a name, which then matches nothing, but never a number.
    text = _decode(data, encoding, name) if encoding else data.decode("utf-8", "surrogateescape")
    text = text.rstrip(_FILLERS).lstrip("\0\ufeff")
    # A run of zeros counts once: it is padding, where a power cut left a block unwritten.
    sample = re.sub("\0{16,}", "\0", text[:_SAMPLE])
    if len(_CONTROL.findall(sample)) > max(1, _MOST_CONTROL * len(sample)):
        raise _binary(name, "a binary file, in none of the formats that are read")
    assumed = 0
    if not text.isascii():
        text, assumed = re.subn("[\udc80-\udcff]", _as_windows_1252, text)
    return _split(text), assumed > 0


def _binary(name: str, what: str) -> LogError:
    return LogError(f"{name}: this is {what}. Save it as CSV, Excel, Parquet, HDF5, .mat or .npz.")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    encoding = "utf-16-le" if odd > even else "utf-16-be"
    # Small binary integers have their zeros in the same places, and decode to control characters.
    is_wide = abs(even - odd) > len(head) / 4 and not _CONTROL.search(
        head.decode(encoding, "replace").rstrip("\0")
    )
    return encoding if is_wide else None


def _decode(data: bytes, encoding: str, name: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise LogError(f"{name}: {encoding!r} is not an encoding. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = len(_split(data[: error.start].decode(encoding, "replace")))
        raise LogError(
            f"{name}, line {line}: the text is not valid {encoding} ({error.reason}). "
            "Check that the file is complete, or give the right `encoding` option."
        ) from None


def _as_windows_1252(match: re.Match[str]) -> str:
    return bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace")


def _split(text: str) -> list[str]:
    # str.splitlines would also break at form feeds and the like, and miscount the lines.
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
