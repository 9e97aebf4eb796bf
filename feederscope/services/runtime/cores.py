"""How many of the machine's cores this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_QUOTA_FILES = {"": ("cpu.max",), "cpu": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}
"""By the controller's name, which is blank in version 2 of control groups."""


def usable_cores(root: Path = Path("/")) -> int:
    """Within the process's affinity, and the quota of its container or service, rounded up."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min([cores, *_quotas(root)]))


def _quotas(root: Path) -> Iterator[float]:
    """In cores: of the process's control group, and of each above it. Only Linux has them."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = PurePosixPath(path.lstrip("/"))
        for controller in _QUOTA_FILES.keys() & controllers.split(","):
            for each in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / controller / each
                with suppress(OSError, ValueError):  # no file, or `max` for no quota
                    texts = [(folder / name).read_text() for name in _QUOTA_FILES[controller]]
                    quota_us, period_us = map(int, " ".join(texts).split())
                    if quota_us > 0:
                        yield quota_us / period_us
