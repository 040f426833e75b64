"""Where compiled kernels are kept.

numba reads a cache only where it can also write, and some releases trust it only while the source's
time stamp holds. Neither is so in a container image, so kernels have a cache of their own.
"""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

# Kernels inline code from other files than their own, so any change there starts a new cache.
_FILES = Path(__file__).parents[2].rglob("*.py")
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(_FILES)))


def _in_folder(function: Callable[..., Any], place: Any) -> Any:
    class Locator(place):  # type: ignore[misc]
        get_source_stamp = staticmethod(lambda: _SOURCES)
        from_function = classmethod(lambda cls, *where: cls(*where))

    kind = type("Kind", (caching.CompileResultCacheImpl,), {"_locator_classes": [Locator]})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": kind})(function)


class Cache(caching.NullCache):  # type: ignore[misc]
    """Reads from any of numba's folders, and writes to the first that allows it.

    One that is full, read-only or damaged costs a compilation, never a fit.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.folders: list[Any] = []
        chosen = "UserProvided" if numba.config.CACHE_DIR else "InTree"
        for name in (chosen, "UserWide"):
            with contextlib.suppress(Exception):
                self.folders.append(_in_folder(function, getattr(caching, f"{name}CacheLocator")))

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self.folders:
            with contextlib.suppress(Exception):
                # The public method first loads all of numba's NumPy support.
                load = getattr(folder, "_load_overload", folder.load_overload)
                if (found := load(signature, context)) is not None:
                    return found
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in self.folders:
            with contextlib.suppress(Exception):
                folder.save_overload(signature, compiled)
                return
