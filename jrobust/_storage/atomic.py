"""Writing a file whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, *, protect: Iterable[PathLike | None] = ()) -> None:
    """Refuse an output path now, before the work that would fill it.

    Args:
        path: The file to be written.
        protect: Files that must survive, such as the inputs. `None` entries are skipped.

    Raises:
        OSError: `path` is a protected file under any name, is not an ordinary file, is read-only,
            or lies in a folder that is missing or read-only.
    """
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    # A lone string would otherwise be taken letter by letter, and protect nothing.
    for other in [protect] if isinstance(protect, str | os.PathLike) else protect:
        if other is not None and _same_file(target, Path(other)):
            raise FileExistsError(
                f"Cannot write {path}: it is the same file as {other}, which must not be overwritten. "
                "Choose another name."
            )
    if os.path.exists(path) and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a device or a pipe. Give the name of an ordinary file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it or its folder is read-only. Choose another place.")


@contextmanager
def replacing(path: PathLike, *, protect: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds.

    The temporary file is empty, and has the folder and suffix of `path`. A symbolic link is
    written through, and a file that is replaced keeps its permissions.

    Args:
        path: The file to be written.
        protect: As in `check_writable`.
    """
    check_writable(path, protect=protect)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(6)}{Path(path).suffix}")
    # Unlike tempfile's private files, this one gets the permissions that the umask allows.
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
