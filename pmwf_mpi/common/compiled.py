"""The compiled kernels of `kernels/`, where they were built and can run."""

import os
import platform
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

# As in kernels/module.cpp. It rises with any change of theirs, so that an older build is ignored.
VERSION = 3
# NumPy's names, old and new, for what they need of an x86 processor.
NEEDED_FEATURES = ({"AVX2", "FMA3"}, {"X86_V3"})


def _can_run() -> bool:
    if platform.machine() != "x86_64":
        return True
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    features = {*extensions.get("baseline", []), *extensions.get("found", [])}
    return any(needed <= features for needed in NEEDED_FEATURES)


def _load() -> Any:
    if os.environ.get("PMWF_KERNELS") == "numpy" or not _can_run():
        return None
    with suppress(ImportError):
        module = import_module("pmwf_mpi.common._kernels")
        if module.VERSION == VERSION:
            return module
    return None


# None where NumPy does their work. A run drops them unless all of its ranks have them.
kernels = _load()
