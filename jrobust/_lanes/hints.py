"""How a program advises the entry-wise layout. A hint never changes a result."""

from contextlib import AbstractContextManager
from typing import Any

import jax

_SCOPE = "vector_arithmetic"


def vector_arithmetic() -> AbstractContextManager[Any]:
    """Marks sums of long vectors inside a short scan. If that is not unrolled, they are left as arrays.

    Taken apart they would save nothing, and their many operands would cut the scan's body into many kernels.
    """
    return jax.named_scope(_SCOPE)


def is_vector_arithmetic(equation: Any) -> bool:
    return _SCOPE in str(equation.source_info.name_stack)
