"""The slow imports of a run, in the quickest order that is known."""

import sys
from importlib import import_module
from importlib.util import LazyLoader, find_spec, module_from_spec

# SciPy asks NumPy for all its names, and so loads these, which no run uses: 0.1 s in all.
UNUSED_BY_SCIPY = ("f2py", "testing")
# A run needs these anyway. Deep in a chain of imports, their many small calls can fall on the edge
# of a chunk of CPython's frame stack, which is then mapped anew for each: 0.2 s in all.
IMPORTED_FIRST = ("scipy.special", "scipy.linalg", "scipy.spatial")


def import_scipy() -> None:
    for name in UNUSED_BY_SCIPY:
        _load_on_first_use("numpy", name)
    for name in IMPORTED_FIRST:
        import_module(name)


def _load_on_first_use(package: str, child: str) -> None:
    name = f"{package}.{child}"
    spec = None if name in sys.modules else find_spec(name)
    if spec is None or spec.loader is None:
        return
    spec.loader = LazyLoader(spec.loader)
    sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    setattr(import_module(package), child, sys.modules[name])
