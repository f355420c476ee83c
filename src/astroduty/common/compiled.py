"""Inner loops. Importing this module imports numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.caching import FunctionCache

from astroduty.common.progress import say_compiling

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
inlined: Any = numba.njit(inline="always", error_model="numpy")  # For a part of such a loop.


def compiled(function: Callable[..., Any] | None = None, **numba_options: Any) -> Any:
    """Compile at the first call, and cache the result where that is possible.

    Use it as ``@compiled``, or with numba's options, as ``@compiled(fastmath=True)``.
    """
    if function is None:
        return partial(compiled, **numba_options)
    options: dict[str, Any] = _OPTIONS | numba_options
    loop: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # No folder can be written.
        loop._cache = _DispensableCache(function)  # noqa: SLF001
    return loop


class _DispensableCache(FunctionCache):
    """numba's own cache lets a damaged file or a full disk stop the computation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # Unpickling can fail in any way.
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            say_compiling()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
