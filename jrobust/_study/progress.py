"""The progress bar of studies and searches."""

from typing import Any

import jax
from tqdm.auto import tqdm


def progress_bar(show: bool | None, **appearance: Any) -> Any:
    """On the first host only. With `show=None`, only on a terminal."""
    return tqdm(disable=True if jax.process_index() else None if show is None else not show, **appearance)
