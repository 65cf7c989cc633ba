"""The measurements behind `device=auto`, kept for each machine in the user's cache."""

from __future__ import annotations

import json
import os
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hpbgpu import __version__
from hpbgpu.core.folders import user_cache, write_text
from hpbgpu.core.jit import processor
from hpbgpu.core.parallel.gpus import torch_build
from hpbgpu.core.parts import digest

# For each way to run a job, what was measured; None for a way that failed.
Speeds = dict[str, Any]

_RETRY_SECONDS = 24 * 3600  # after a failure, since the GPU may only have been busy


def kept_speeds(job: object, measure: Callable[[], Speeds] | None) -> Speeds | None:
    """What was measured for this job on this machine. If nothing was, `measure` does it now."""
    visible = [os.environ.get(f"{kind}_VISIBLE_DEVICES") for kind in ("CUDA", "HIP", "ROCR")]
    machine = [platform.node(), processor(), visible, torch_build(), __version__]
    path = user_cache() / "speeds" / f"{digest([machine, job])}.json"
    with suppress(OSError, ValueError):
        speeds = dict(json.loads(path.read_text("utf-8")))
        if None not in speeds.values() or time.time() < path.stat().st_mtime + _RETRY_SECONDS:
            return speeds
    if measure is None:
        return None
    speeds = measure()
    with suppress(OSError):
        write_text(path, json.dumps(speeds))
    return speeds
