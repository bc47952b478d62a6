"""The format of saved results: a NumPy .npz of plain arrays, with a JSON header and no pickle."""

import json
from typing import Any

import numpy as np

from .atomic import PathLike, replacing

VERSION = 1
_KINDS = {"f": "floats", "iu": "integers", "u": "unsigned integers", "b": "booleans", "fiu": "numbers"}


class Parts(dict[str, Any]):
    """The header or the arrays of one file, which names the file when a part is missing or wrong."""

    def __init__(self, path: PathLike, parts: dict[str, Any]) -> None:
        super().__init__(parts)
        self.path = path

    def __missing__(self, name: str) -> Any:
        raise self.damaged(f"it lacks {name!r}")

    def damaged(self, damage: str) -> ValueError:
        return ValueError(f"{self.path} is damaged: {damage}. Restore it, or save it again.")

    def require(self, condition: Any, damage: str) -> None:
        if not condition:
            raise self.damaged(damage)

    def array(self, name: str, kinds: str, shape: tuple[int | None, ...] | None = None) -> np.ndarray:
        """An array of one of NumPy's `kinds`. In `shape`, None stands for any length."""
        array = np.asarray(self[name])
        self.require(array.dtype.kind in kinds, f"{name!r} holds {array.dtype}, not {_KINDS[kinds]}")
        if shape is not None:
            fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape))
            self.require(fits, f"{name!r} has shape {array.shape}, not {str(shape).replace('None', 'any')}")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def names(self, name: str) -> tuple[str, ...]:
        names = self[name]
        is_text = isinstance(names, list) and all(isinstance(entry, str) for entry in names)
        self.require(
            is_text and 0 < len(names) == len(set(names)), f"{name!r} is not a list of different names"
        )
        return tuple(names)


def write_archive(path: PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": f"jrobust {kind}", "version": VERSION, **header})
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, allow_pickle=False, header=np.array(text), **arrays)


def read_archive(path: PathLike, kind: str, *other_kinds: str) -> tuple[Parts, Parts]:
    with open(path, "rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False).items())
            header = json.loads(str(arrays.pop("header")))
            found, version = header["format"], int(header["version"])
        except Exception:  # A changed byte can raise nearly anything in zipfile, NumPy or the parsers.
            raise ValueError(
                f"{path} is not a saved jrobust {kind}, or it is damaged. Check the path."
            ) from None
    if found not in [f"jrobust {each}" for each in (kind, *other_kinds)]:
        raise ValueError(f"{path} holds a {found}, not a jrobust {kind}. Check the path.")
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than {VERSION}. Upgrade jrobust.")
    return Parts(path, header), Parts(path, arrays)
