"""Taking a log out of a compressed file, or out of an archive that holds nothing else."""

import io
import re
import sys
import tarfile
import zipfile
from importlib import import_module
from pathlib import PurePosixPath
from typing import BinaryIO

from ..errors import LogError, quoted, reading

# Each of these modules has an `open`.
_COMPRESSORS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh\d1AY&SY"),
    "lzma": re.compile(rb"\xfd7zXZ\0"),
    "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd": re.compile(rb"\x28\xb5\x2f\xfd"),
}


def unpack(file: BinaryIO, head: bytes, name: str) -> BinaryIO | None:
    """What is inside, or `None` if the file is to be read as it is."""
    for module, signature in _COMPRESSORS.items():
        if signature.match(head):
            with reading(name, "compressed file"), import_module(module).open(file) as stream:
                return io.BytesIO(stream.read())
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        with reading(name, "tar archive"), tarfile.open(fileobj=file) as archive:
            member = archive.extractfile(_only([member.name for member in archive if member.isfile()], name))
            return member and io.BytesIO(member.read())
    if head.startswith(b"PK\x03\x04"):
        with reading(name, "workbook, .npz file or zip archive"), zipfile.ZipFile(file) as archive:
            members = [member for member in archive.namelist() if not member.endswith("/")]
            if "xl/workbook.bin" in members or "mimetype" in members or "word/document.xml" in members:
                raise LogError(
                    f"{name}: this binary document is not an .xlsx workbook. Save it as CSV or .xlsx."
                )
            if not is_workbook(file) and not any(member.endswith(".npy") for member in members):
                return io.BytesIO(archive.read(_only(members, name)))
    return None


def is_workbook(file: BinaryIO) -> bool:
    """Of a zip archive."""
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    file.seek(0)
    return "[Content_Types].xml" in members


def _only(members: list[str], name: str) -> str:
    # macOS adds hidden files of its own.
    members = [member for member in members if not PurePosixPath(member).name.startswith(".")]
    if len(members) != 1:
        raise LogError(
            f"{name}: this archive holds {len(members)} files ({', '.join(map(quoted, members[:5]))}), "
            "and not one log. Unpack it, and give the files that are wanted."
        )
    return members[0]
