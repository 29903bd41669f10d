"""Rank 0's commit of a group of writes: make room, log, apply, answer.

The order is what keeps the promises. A write that finds no room or no disk is refused before it has any effect.
A write is on disk before a read can see it. And the table applies writes in the order of the log, so a replay
ends in the same state.
"""

import logging
import os
from typing import Any, NamedTuple

import numpy as np

from ...errors import ContigoError
from ..replay import Applier, Change, one_entry_of_each_key
from ..store.journal import Journal
from ..store.pending import mark_of
from .desk import Errand
from .protocol import ReplyTooLarge
from .served import Served
from .steps import REFUSALS, Steps

logger = logging.getLogger(__name__)

LOG_LIMIT = 256 << 20  # or the size of the table's file if that is more, so checkpoints at most double what is written

_CHANGE_BYTES = 4096  # what a change adds to the log's weight, beside its bytes: even the smallest takes time to replay


class Write(NamedTuple):
    """An errand for the writer. Its reply depends on the verb:

    put          nothing
    remove       which keys went
    setdefault   each key's value, and which keys were created
    """

    verb: str
    change: Change


class Writer:
    def __init__(self, served: Served, journal: Journal, steps: Steps, log_limit: int | None) -> None:
        self._served = served
        self._table = served.table
        self._journal = journal
        self._steps = steps
        self._log_limit = log_limit
        self._applier = Applier(self._table, steps.order)
        self._changes = self._table._replayed.changes if journal.has_writes else 0  # in the log
        self._checkpoint_weight = self._weight_allowed()
        self._is_table_ahead = False  # whether the program that owns the table may have changed it, with no log

    def expect_other_writes(self) -> None:
        self._applier.forget()
        self._is_table_ahead = True

    def commit(self, errands: list[Errand]) -> None:
        admitted = self._admit(errands)
        if not admitted:
            return
        try:
            self._journal.append([errand.work.change.record for errand in admitted])
        except ContigoError as error:
            self._applier.forget()
            for errand in admitted:
                errand.reply.set_exception(error)
            return
        self._changes += len(admitted)

        for write, reply in admitted:  # an error here ends the service, and its next start finishes the work
            try:
                reply.set_result(self._apply(write))
            except ReplyTooLarge as error:
                reply.set_exception(ContigoError(f"the write was made, but {error}"))
        if self._weight() >= self._checkpoint_weight:
            self._checkpoint_if_possible()

    def checkpoint(self) -> None:
        """Rewrite the table's file, and drop the log."""
        self._journal.follow_table()
        if self._journal.is_up_to_date() and not self._is_table_ahead:
            return
        self._steps.order("save", self._journal.table, mark_of(self._journal.id))
        self._journal.follow_table()
        self._is_table_ahead = False
        self._changes = 0
        self._checkpoint_weight = self._weight_allowed()

    def _apply(self, write: Write) -> Any:
        if write.verb != "setdefault":
            return self._applier.apply(write.change)
        keys = write.change.keys
        firsts = one_entry_of_each_key(self._served.key, keys)
        created = np.zeros(len(keys), bool)
        created[firsts] = ~self._table.contains(keys)[firsts]
        self._applier.apply(write.change)
        stored, _ = self._served.find(keys)
        return stored, created

    def _admit(self, errands: list[Errand]) -> list[Errand]:
        """Those for which the table has room, once it has grown as far as it can. The others are refused."""
        admitted = []
        for errand in errands:
            try:
                self._applier.admit(errand.work.change)
            except REFUSALS as error:
                errand.reply.set_exception(error)
            else:
                admitted.append(errand)
        return admitted

    def _checkpoint_if_possible(self) -> None:
        try:
            self.checkpoint()
        except REFUSALS as error:
            logger.warning("no checkpoint, so the log goes on growing: %s", error)
            self._checkpoint_weight = self._weight() + self._weight_allowed()

    def _weight(self) -> int:
        return self._journal.size + _CHANGE_BYTES * self._changes

    def _weight_allowed(self) -> int:
        if self._log_limit is not None:
            return self._log_limit
        try:
            return max(LOG_LIMIT, os.path.getsize(self._journal.table))
        except OSError:
            return LOG_LIMIT
