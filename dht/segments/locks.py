"""Lock words, taken through MPI, and given back whatever happens.

A rank swaps LOCKED into a word. If something else comes out, the word is now its own, and it knows what it held.
If LOCKED comes out, the swap has changed nothing, so there is nothing to undo. It gives the word back with another
swap. So a word meets only one kind of update, as MPI asks; and unlike compare-and-swap, a swap has a vector form.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..local.native import Array, kernels
from ..rma.spans import Span, Spans
from ..rma.team import Team
from ..rma.waits import backoff
from ..rma.window import Window

LOCKED: int = kernels.LOCKED


def retrying(team: Team) -> Iterator[None]:
    """An endless loop for a rank that holds no word. The holder of one of its own may need it to call MPI."""
    for _ in backoff():
        team.comm.Iprobe()
        yield


class Locks:
    """One try for some words. Their holder never waits for another, so no two ranks can wait for each other."""

    def __init__(self, window: Window, spans: Span | Spans, count: int) -> None:
        self._window = window
        self._spans = spans
        self.words = np.full(count, LOCKED)  # what each one held; LOCKED where it was not won
        self.won = np.empty(0, np.int64)
        self._committed: tuple[Callable[[], None], Array] | None = None
        self._written = False
        self._releases: list[tuple[Array, Array]] = []  # the words of each swap that gives back, and what came out

    def hold(self, work: Callable[["Locks"], None]) -> None:
        """Try for the words, call `work` if any was won, and give those back."""
        try:
            self._window.swap_spans(np.full(len(self.words), LOCKED), self.words, self._spans)
            self._window.flush()
            self.won = (self.words != LOCKED).nonzero()[0]
            if len(self.won):
                work(self)
            self._finish()
        except BaseException:
            self._finish_despite_signals()
            raise

    def commit(self, write: Callable[[], None], words: Array) -> None:
        """From here on the change happens whole: `write` puts it, and the words that were won get these values."""
        after = self.words.copy()
        after[self.won] = words
        self._committed = write, after

    def _finish(self) -> None:
        """A signal's handler can raise between any two lines, so this may be run again from wherever it was cut."""
        after = self.words
        if self._committed is not None:
            write, after = self._committed
            if not self._written:
                write()
                self._window.flush()  # the slots must land before the word says that they have
                self._written = True

        is_held = self.words != LOCKED
        for released, came_out in self._releases:
            is_held[released[came_out == LOCKED]] = False
        (held,) = is_held.nonzero()
        if len(held):
            came_out = np.zeros(len(held), np.int64)
            self._releases.append((held, came_out))
            self._window.swap_spans(after[held], came_out, self._spans.only(held))
            self._window.flush()

    def _finish_despite_signals(self) -> None:
        attempts_left = 100  # a storm of signals ends; a broken MPI does not
        while True:
            try:
                self._window.flush()  # whatever was under way has now happened, and its results say so
                return self._finish()
            except BaseException:
                attempts_left -= 1
                if not attempts_left:
                    raise
