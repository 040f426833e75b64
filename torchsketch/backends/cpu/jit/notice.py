"""One line on standard error when compiling is going to hold a call up."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

_MESSAGE = (
    "torchsketch is compiling its CPU kernels, which takes some seconds once per installation; "
    "torchsketch.precompile() does it ahead of time."
)


class _Notice:
    def __init__(self) -> None:
        self.left, self.said = 1.5, False
        """Seconds of compiling until it speaks. With numba's import, a call has then taken two."""

    def say(self) -> None:
        said, self.said = self.said, True
        if not said:
            logging.getLogger("torchsketch").warning(_MESSAGE)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """numba's own lock lets one thread in at a time."""
        timer, start = threading.Timer(max(0.0, self.left), self.say), time.monotonic()
        timer.daemon = True
        with contextlib.suppress(RuntimeError):  # No thread starts while Python shuts down.
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self.left -= time.monotonic() - start


NOTICE = _Notice()
