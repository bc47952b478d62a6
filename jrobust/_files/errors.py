"""What reading a log raises and warns."""

import warnings


class LogError(ValueError):
    """A log is broken or ambiguous. The message gives the place, the cause and the remedy."""


class LogWarning(UserWarning):
    """A log was read, but may not mean what the model expects."""


def warn(message: str) -> None:
    warnings.warn(message, LogWarning, stacklevel=2)


def quoted(cell: object) -> str:
    """A cell as a message shows it."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
