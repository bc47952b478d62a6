"""Hand a system over to python-control, whatever its defaults are set to."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def control_system(matrices: Sequence[np.ndarray], dt: float | None = None, **names: Sequence[str]) -> Any:
    """The `StateSpace` with all the states of `(A, B, C, D)`."""
    try:
        import control
    except ImportError:
        raise ImportError("This conversion needs python-control: `pip install control`.") from None
    return control.ss(*matrices, dt=dt or 0, remove_useless_states=False, **names)


def signal_names(names: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """python-control keeps the dot for `system.signal`, so it becomes `_`. A name in use gains a last `_`."""
    taken = set(taken)
    kept = {name for name in names if "." not in name} - taken
    taken |= kept
    result = []
    for name in names:
        if name not in kept:
            name = name.replace(".", "_")
            while name in taken:
                name += "_"
            taken.add(name)
        result.append(name)
    return result
