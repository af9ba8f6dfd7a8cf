"""How the package compiles: once per machine, without the GIL, with NumPy's arithmetic."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the first run on a machine is slow."""

    given = False

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if not self.given and str(function.__module__).startswith("ccactors.") and not function.__closure__:
            self.given = True
            logging.getLogger("ccactors").warning(
                "ccactors: compiling for this machine; later runs reuse the code"
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def with_cache(compiler: Callable[..., Any], function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Apply a numba decorator, with the disk cache wherever the function can use one."""
    options["error_model"] = "numpy"
    if function.__closure__ is None:
        try:
            return compiler(*args, cache=True, **options)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):  # no folder is writable
                raise
    return compiler(*args, **options)(function)


def jit(function: Function) -> Function:
    """Compile without fastmath, so that NaN and inf keep their meaning."""
    return cast(Function, with_cache(numba.njit, function, nogil=True))


def jit_loop(function: Function) -> Function:
    """Compile an inner loop that makes no array, and so needs no counting of references."""
    return cast(Function, with_cache(numba.njit, function, nogil=True, forceinline=True, _nrt=False))
