"""The format of saved results: a NumPy .npz of plain arrays, with a JSON header and no pickle."""

import json
import zipfile
import zlib
from typing import Any

import numpy as np

from .atomic import PathLike, replacing

VERSION = 1


class _Parts(dict[str, Any]):
    """The header or the arrays of one file, which names the file when a part is missing."""

    def __init__(self, path: PathLike, parts: dict[str, Any]) -> None:
        super().__init__(parts)
        self.path = path

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"{self.path} is damaged: it lacks {name!r}. Restore it, or save it again.")


def write_archive(path: PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": f"jrobust {kind}", "version": VERSION, **header})
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, allow_pickle=False, header=np.array(text), **arrays)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False).items())
            header = json.loads(str(arrays.pop("header")))
            found, version = header["format"], int(header["version"])
        except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise ValueError(
                f"{path} is not a saved jrobust {kind}, or it is damaged. Check the path."
            ) from None
    if found != f"jrobust {kind}":
        raise ValueError(f"{path} holds a {found}, not a jrobust {kind}. Check the path.")
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than {VERSION}. Upgrade jrobust.")
    return _Parts(path, header), _Parts(path, arrays)
