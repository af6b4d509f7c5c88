"""Shows what long work is doing, on a terminal or in a notebook, with tqdm if it is installed."""

import contextlib
import importlib
import importlib.util
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# Whether to draw, or a function of (done, total) to call instead.
Show = bool | Callable[[int, int], None] | None

_DELAY, _REFRESH = 1.0, 0.2  # in seconds: before the bar first shows, and between drawings
_SILENCE = 30.0
_COUNTING = "{desc} {bar} {n:,}/{total:,} {unit} {elapsed}"
_NO_TQDM = "kfjax is working. For a progress bar, pip install tqdm."

_open: list["ProgressBar"] = []
_compiling: set[int] = set()  # the threads that are
_calls = threading.local()


def _is_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _bar_class() -> Any:
    if importlib.util.find_spec("tqdm") is None:
        return None
    has_widgets = _is_notebook() and importlib.util.find_spec("ipywidgets") is not None
    return importlib.import_module("tqdm.notebook" if has_widgets else "tqdm").tqdm


def is_watched() -> bool:
    """Whether messages go to a terminal or a notebook, where a bar can be redrawn."""
    return getattr(sys.stderr, "isatty", lambda: False)() or _is_notebook()


class ProgressLines:
    """A `Show` for a pipe or a log: a line at the start, at each tenth of the work, and at the end.

    Within a tenth, there is also a line for any progress after half a minute of silence.
    """

    def __init__(self, label: str):
        self._label, self._done, self._time = label, -1, time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        is_new_tenth = 10 * done // total > 10 * self._done // total
        if is_new_tenth or (done > self._done and time.monotonic() > self._time + _SILENCE):
            self._done, self._time = done, time.monotonic()
            print(f"{self._label}: {done:,} of {total:,} series", file=sys.stderr, flush=True)


class ProgressBar:
    """Counts up to `total`; parts of a job report to it from their own threads.

    It is drawn by a thread of its own, which goes on while the others wait for the compiler.
    """

    def __init__(self, total: int, unit: str, show: Show, label: str = "fit"):
        self._show, self._label = is_watched() if show is None else show, label
        self._total, self._unit, self._note = total, unit, ""
        self._delay, self._began = _DELAY if show is None else 0.0, time.time()
        self._done: dict[int, int] = {}
        self._lock, self._over = threading.Lock(), threading.Event()
        self._painter = threading.Thread(target=self._paint, name="progress", daemon=True)

    @property
    def counts_steps(self) -> bool:
        """Whether it counts a fit's steps, and not its series."""
        return self._unit == "steps"

    @property
    def cancelled(self) -> bool:
        """Whether the job is over; after Ctrl-C, this tells its other threads to stop."""
        return self._over.is_set()

    def begin(self, line: str) -> None:
        """Print what the work is, unless progress is hidden or goes to the user's own function."""
        has_lines = isinstance(self._show, ProgressLines)
        if has_lines or (self._show and not callable(self._show)):
            print(line, file=sys.stderr, flush=True)
        if has_lines:
            self.report(0, 0)

    def report(self, part: int, done: int, note: str = "") -> None:
        """Set how far one part has come."""
        with self._lock:
            self._done[part], self._note = done, note
            if callable(self._show):
                self._show(self._count, self._total)

    @property
    def _count(self) -> int:
        return min(sum(self._done.values()), self._total)

    def _paint(self) -> None:
        if self._delay and self._over.wait(self._delay):
            return
        if (kind := _bar_class()) is None:
            print(_NO_TQDM, file=sys.stderr, flush=True)
            return
        layout = _COUNTING if self._total else "{desc} {elapsed}"
        with kind(
            desc=self._label, total=self._total, bar_format=layout, leave=bool(self._total)
        ) as bar:
            bar.start_t, is_last = self._began, False
            while True:
                with self._lock:
                    bar.n, bar.unit = self._count, self._unit + self._note
                bar.set_description_str(self._label + ": compiling" * bool(_compiling))
                if is_last:
                    return
                is_last = self._over.wait(_REFRESH)

    def __enter__(self) -> "ProgressBar":
        _open.append(self)
        if self._show and not callable(self._show):
            self._painter.start()
        return self

    def __exit__(self, *exception: object) -> None:
        _open.remove(self)
        self._over.set()
        if self._painter.is_alive():
            self._painter.join()


@contextlib.contextmanager
def showing_compiling() -> Iterator[None]:
    """Within this, `note_compiling` shows on any open bar, or else on one of its own."""
    outer = getattr(_calls, "stack", None)
    with contextlib.ExitStack() as _calls.stack:
        try:
            yield
        finally:
            _calls.stack = outer
            _compiling.discard(threading.get_ident())


def note_compiling() -> None:
    """Say that the direct call under way on this thread has a program to prepare."""
    if (stack := getattr(_calls, "stack", None)) is None:
        return
    _compiling.add(threading.get_ident())
    if not _open:
        stack.enter_context(ProgressBar(0, "", None, "kfjax"))
