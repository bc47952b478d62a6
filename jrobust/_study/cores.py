"""How many cores this process may keep busy."""

import contextlib
import math
import os
from pathlib import Path


def usable_cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, cpu_quota(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))))


def cpu_quota(root: Path, membership: Path) -> float:
    """In cores: the least that any control group around this process allows, as in a container."""
    try:
        groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines()]
    except OSError:
        return math.inf
    quotas = [math.inf]
    for group in {folder for own in groups for folder in (own, *own.parents)}:
        # Version 2 of control groups has both numbers in one file, and version 1 has a file for each.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            folder = root / ("cpu" if len(names) > 1 else "") / group
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                quotas += [quota / period] if quota > 0 else []
    return min(quotas)
