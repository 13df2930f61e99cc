"""Progress bars, for work that turns out to be long and that a person is watching."""

from __future__ import annotations

import importlib.util
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING, Self, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0  # seconds of work before its bar appears

Item = TypeVar("Item")
_are_wanted = ContextVar("are_bars_wanted", default=True)


@contextmanager
def _bars_hidden() -> Iterator[None]:
    token = _are_wanted.set(False)
    try:
        yield
    finally:
        _are_wanted.reset(token)


def bars_shown(wanted: bool) -> AbstractContextManager[None]:
    """False hides the bars of all work within."""
    return nullcontext() if wanted else _bars_hidden()


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _is_watched() -> bool:
    return sys.stderr is not None and (_is_notebook() or sys.stderr.isatty())


class Bar:
    """Counts units of work towards `total`, which is None if it is not known. Any thread may update it."""

    def __init__(self, total: int | None, description: str, unit: str = "") -> None:
        self._total = total
        self._description = description
        self._unit = unit
        self._done = 0
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._shown: tqdm | None = None
        # Work that begins on another thread is a worker's task, or one of many side by side.
        self._may_show = _are_wanted.get() and threading.current_thread() is threading.main_thread()

    def update(self, count: int = 1, remark: str = "") -> None:
        if not self._may_show:
            return
        with self._lock:
            self._done += count
            if self._shown is not None:
                self._shown.set_postfix_str(remark, refresh=False)
                self._shown.update(count)
            elif self._may_show and time.monotonic() - self._started >= DELAY and self._done != self._total:
                self._show(remark)

    def _show(self, remark: str) -> None:
        if not _is_watched():
            self._may_show = False
            return
        if _is_notebook() and importlib.util.find_spec("ipywidgets"):
            from tqdm.notebook import tqdm
        else:
            from tqdm import tqdm
        self._shown = tqdm(
            desc=self._description,
            total=self._total,
            initial=self._done,
            unit=f" {self._unit}",
            postfix=remark,
            leave=False,
            dynamic_ncols=True,
        )

    def close(self) -> None:
        with self._lock:
            self._may_show = False
            if self._shown is not None:
                self._shown.close()
                self._shown = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def bar(total: int | None, description: str, unit: str = "") -> Bar:
    return Bar(total, description, unit)


def counted(items: Collection[Item], description: str, unit: str = "") -> Iterator[Item]:
    """The items, each counted as done when the next is asked for."""
    with Bar(len(items), description, unit) as progress:
        for item in items:
            yield item
            progress.update()
