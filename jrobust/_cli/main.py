"""The `jrobust` command: set JAX up, run a subcommand, and turn errors into plain messages."""

import argparse
import gc
import os
import platform
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from .parser import INTERRUPTED, make_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"jrobust: warning: {message}", file=sys.stderr
            )
            _configure(arguments)
            return _command(arguments.command)(arguments)
    except KeyboardInterrupt:
        resumable = getattr(arguments, "checkpoint", None)
        print("\njrobust: interrupted." + (" Run it again to resume." if resumable else ""), file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if arguments.traceback:
            raise
        print(f"jrobust: error: {_describe(error)}", file=sys.stderr)
        return 1


def _command(name: str) -> Callable[[argparse.Namespace], int]:
    """The function of that name, in a file of that name or else in `commands`."""
    file = name if find_spec(f".{name}", __package__) else "commands"
    return getattr(import_module(f".{file}", __package__), name)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | TypeError | RuntimeError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}. Pass --traceback to see where."


def _configure(arguments: argparse.Namespace) -> None:
    # Tracing makes millions of objects that live to the end, and looking them over again and again is slow.
    gc.set_threshold(100_000, 50, 100)
    import jax

    jax.config.update("jax_enable_x64", not arguments.float32)
    if arguments.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Machine code suits one kind of processor, and a cluster's machines often share a home folder.
        folder = (
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jrobust" / platform.node()
        )
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            warnings.warn(f"Compiled programs cannot be kept in {folder}: {error.strerror}.", stacklevel=1)
        else:
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if getattr(arguments, "distributed", False):
        from .cluster import join_cluster

        join_cluster()
