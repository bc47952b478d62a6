import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

# JAX's caches hold millions of objects, which the collector would otherwise go through again and again.
gc.set_threshold(100_000, 50, 100)
# For the workers that start after this. An idle BLAS thread spins, and takes the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def restored_cache_setting():
    """The command line switches it off for its whole process."""
    yield
    jax.config.update("jax_enable_compilation_cache", True)


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("JROBUST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JROBUST_DATA to the folder of measured data (see docs/logs.md)")
    return Path(folder)


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _COMPILED.append(name) if name.endswith("backend_compile_duration") else None
)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture
def quick_compilation():
    """For tests whose runs are tiny, in which optimising the machine code would take most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
