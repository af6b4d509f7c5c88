"""A progress bar for long fits, drawn only on a terminal."""

import sys
import threading
import time
from collections.abc import Callable

# Whether to draw, or a function of (done, total) to call instead.
Show = bool | Callable[[int, int], None] | None

_DELAY = 1.0  # seconds before the bar first shows
_WIDTH = 30


class ProgressBar:
    """Counts up to `total`; parts of a fit report to it from their own threads."""

    def __init__(self, total: int, unit: str, show: Show, label: str = "fit"):
        is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
        self._show, self._label = is_terminal if show is None else show, label
        self.cancelled = False
        self._total, self._unit = total, unit
        self._delay = _DELAY if show is None else 0.0
        self._began, self._drawn = time.monotonic(), False
        self._done: dict[int, int] = {}
        self._lock = threading.Lock()

    def report(self, part: int, done: int, note: str = "") -> None:
        """Set how far one part has come."""
        elapsed = time.monotonic() - self._began
        with self._lock:
            self._done[part] = done
            count = min(sum(self._done.values()), self._total)
            if callable(self._show):
                self._show(count, self._total)
                return
            if not self._show or elapsed < self._delay:
                return
            bar = ("#" * (_WIDTH * count // max(self._total, 1))).ljust(_WIDTH, "-")
            line = f"[{bar}] {count:,}/{self._total:,} {self._unit}{note} {elapsed:.0f}s"
            print(f"\r{self._label} {line} ", end="", file=sys.stderr, flush=True)
            self._drawn = True

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *exception: object) -> None:
        # After Ctrl-C, this tells the other threads to stop.
        self.cancelled = True
        if self._drawn:
            print(file=sys.stderr, flush=True)
