"""Imports a library without parts of SciPy that it names at once, and that we never reach."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

# TeNPy calls a few functions of these, and loading them is most of its import.
UNUSED_BY_TENPY = ("scipy.optimize", "scipy.signal", "scipy.spatial", "scipy.special")


@contextmanager
def deferring(names: tuple[str, ...]) -> Iterator[None]:
    """Whatever imports one of these modules meanwhile gets functions that load it when called."""
    import_module("scipy.sparse.linalg")  # SciPy's own modules must get no stand-ins
    stand_ins = {name: _StandIn(name) for name in names if name not in sys.modules}
    sys.modules.update(stand_ins)
    for name, stand_in in stand_ins.items():  # `import a.b as c` asks the package first
        package, _, module = name.rpartition(".")
        setattr(import_module(package), module, stand_in)
    try:
        yield
    finally:
        for name in stand_ins:
            package, _, module = name.rpartition(".")
            delattr(sys.modules[package], module)
            del sys.modules[name]


class _StandIn(ModuleType):
    def __getattr__(self, function: str) -> Callable[..., Any]:
        if function.startswith("__"):
            raise AttributeError(function)

        def called(*arguments: Any, **keywords: Any) -> Any:
            return getattr(import_module(self.__name__), function)(*arguments, **keywords)

        return called
