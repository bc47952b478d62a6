"""Writes the exported files, all or none, and never over what someone else wrote."""

import contextlib
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from .._storage.atomic import check_writable, replacing


def _signed(text: str) -> str:
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    return f"/* Written by jrobust. It replaces this file only while the rest has the digest {digest}. */\n{text}"


def check_replaceable(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse now, before the work, a file that cannot be written or that holds the user's own text."""
    for path in paths:
        folder = next(parent for parent in path.absolute().parents if parent.exists() or parent.is_symlink())
        if not folder.is_dir():
            raise NotADirectoryError(f"Cannot write {path}: {folder} is not a folder. Choose another place.")
        if path.parent.is_dir():
            check_writable(path)
        if path.exists() and not overwrite:
            text = path.read_text("utf-8", errors="replace")
            if text and text != _signed(text.partition("\n")[2]):
                raise FileExistsError(
                    f"Cannot write {path}: it is not as jrobust wrote it, and its text would be lost. Move it, choose "
                    "another folder or name, or pass `overwrite=True` (--overwrite)."
                )


def write_all(texts: Mapping[Path, str], overwrite: bool) -> None:
    """No file is replaced until all are written, so that a header stays with its source."""
    check_replaceable(texts, overwrite)
    with contextlib.ExitStack() as stack:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(replacing(path)).write_text(_signed(text), "ascii", newline="\n")
