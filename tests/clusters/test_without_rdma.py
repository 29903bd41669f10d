"""Every backend, the containers and `doctor`, in batches that are large for one flush.

These are for `pytest --pt2pt`. Open MPI 4.1 then carries one-sided operations as messages, as it does on
Ethernet, and it deadlocks if too many atomic ones are in flight.
"""

from random import Random

import numpy as np
import pytest

import contigo
import harness
import reference
import samples
from harness import barrier, everyone, on_ranks, shared

pytestmark = [pytest.mark.pt2pt, pytest.mark.slow]

MANY = 5000  # the deadlock takes 1,024 operations


@on_ranks(3)
def test_every_backend(comm, tmp):
    from contigo.traversal.backends.registry import BACKENDS

    genome = samples.dna(Random(0), 2 * MANY)
    reads = samples.awkward_reads(7, 16) + samples.bare([genome, genome])
    path = shared(comm, tmp / "in.fa", samples.fasta(reads))
    expected = reference.contigs(samples.bare(sequence for sequence, _ in reads), 16, 2)
    as_in_the_papers = {"placement": "hash", "local_merge": False}
    for backend in (*BACKENDS, "walk:2000"):
        for options in ({}, as_in_the_papers):
            contigo.contigs(path, tmp / "out.fa", comm=comm, k=16, backend=backend, **options)
            assert (tmp / "out.fa").read_text() == expected, (backend, options)


@on_ranks(3)
def test_every_container(comm, tmp):
    from contigo.dht import HashMap, MultiMap, SortedMap

    keys = np.arange(MANY, dtype="u8")
    own = keys[comm.rank :: comm.size]
    for kind in (HashMap, SortedMap, MultiMap):
        with kind(comm, "u8", "u8") as table:
            table.insert(own, 3 * own)
            table.save(tmp / "table.parquet")
        with kind.load(comm, tmp / "table.parquet") as table:
            assert table.size() == MANY
            values, _ = table.find(keys)
            assert np.array_equal(values, 3 * keys), kind


@on_ranks(3)
def test_atomics_from_all_ranks_at_once(comm, tmp):
    from contigo.dht import HashMap

    keys = np.arange(MANY)
    with HashMap(comm, "u8", "i8") as table:
        table.insert(keys, np.zeros(MANY, "i8"))
        table.fetch_add(keys, 1)
        barrier(comm)
        before, _ = table.compare_swap(keys, comm.size, -1)
        won = keys[before == comm.size]
        assert sorted(everyone(comm, won.tolist())) == keys.tolist()


def test_doctor():
    report = harness.contigo("doctor", ranks=3, fresh=True).stdout
    assert "3 on 1 node" in report and "right results" in report
