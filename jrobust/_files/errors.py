"""What reading a log raises and warns."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class LogError(ValueError):
    """A log is broken or ambiguous. The message gives the place, the cause and the remedy."""


class _TooLarge(LogError, MemoryError):
    pass


class LogWarning(UserWarning):
    """A log was read, but may not mean what the model expects."""


def warn(message: str) -> None:
    warnings.warn(message, LogWarning, stacklevel=2)


def quoted(cell: object) -> str:
    """A cell as a message shows it."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def naming_memory(name: str) -> Iterator[None]:
    try:
        yield
    except LogError:
        raise
    except MemoryError:
        raise _TooLarge(
            f"{name}: there is not enough memory to read this log. Split it, or save only the columns "
            "that are needed in a binary format such as .npz or Parquet."
        ) from None


@contextmanager
def reading(name: str, kind: str, remedy: str = "Save it as CSV") -> Iterator[None]:
    """Around the library that reads a binary format. A damaged file makes it raise almost anything."""
    try:
        yield
    except (LogError, MemoryError):
        raise
    except ImportError as error:
        raise LogError(
            f"{name}: reading this {kind} needs a library that is not installed ({error}). "
            f"Install the extra `jrobust[logs]`. {remedy} to do without."
        ) from error
    except Exception as error:
        raise LogError(
            f"{name}: this is not a readable {kind} ({type(error).__name__}: {quoted(error)}). "
            f"Check that it is complete. {remedy} if it is."
        ) from error
