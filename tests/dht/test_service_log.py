"""The log beside a table: torn ends, damage, a full disk, and what `load` and `save` make of it."""

import os
import resource
import shutil
import signal
import struct
import zlib

import numpy as np
import pytest

from contigo import ContigoError, InputError
from contigo.client import Client
from contigo.dht.store.journal import Journal
from contigo.dht.store.log import LogReader, Record
from harness import ROOT, barrier, contigo, errors_in, everyone, on_ranks
from serving import beside, contents, ranks_under, serving

GROUPS = [[Record("add", b"first")], [Record("remove", b"second"), Record("keep", b"")], [Record("or", b"third" * 9)]]
SEAL_BYTES = 16


@pytest.fixture
def written(tmp_path):
    """A table's path, its log's, and the log's size after each group. The log does not look into the table."""
    table = tmp_path / "table"
    table.write_bytes(b"a table")
    journal = Journal(table)
    ends = []
    for group in GROUPS:
        journal.append(group)
        ends.append(journal.size)
    journal.close()
    return table, tmp_path / "table.wal", ends


def records_in(log):
    with open(log, "rb") as file:
        return [Record(verb, bytes(body)) for verb, body in LogReader(str(log), file.fileno()).records()]


@pytest.mark.slow
def test_a_log_torn_anywhere_keeps_its_whole_groups_and_can_go_on(written):
    table, log, ends = written
    whole = log.read_bytes()
    for size in range(len(whole) + 1):
        kept = [record for group, end in zip(GROUPS, ends, strict=True) if end - SEAL_BYTES <= size for record in group]
        for filling in (b"", b"\xaa" * 70) if kept else (b"",):
            log.write_bytes(whole[:size] + filling)
            assert records_in(log) == kept
            journal = Journal(table)
            journal.append([Record("max", b"later")])
            journal.close()
            assert records_in(log) == [*kept, Record("max", b"later")]


def test_damage_anywhere_is_an_error_or_loses_nothing(written):
    _, log, ends = written
    whole = log.read_bytes()
    for place in range(len(whole)):
        log.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        if place >= len(whole) - SEAL_BYTES:
            assert records_in(log) == [record for group in GROUPS for record in group]
            continue
        with pytest.raises(InputError, match=r"table\.wal: the log is damaged at byte"):
            records_in(log)
    log.write_bytes(whole[: ends[0]] + whole[ends[1] :])
    with pytest.raises(InputError, match=f"damaged at byte {ends[0]}"):
        records_in(log)


def test_a_later_format_a_second_writer_and_another_table_are_refused(written):
    table, log, _ = written
    journal = Journal(table)
    with pytest.raises(ContigoError, match="in use by a writable service"):
        Journal(table, patience=0)
    os.utime(table, (0, 0))
    journal.append(GROUPS[0])
    table.write_bytes(b"another")
    with pytest.raises(ContigoError, match="another program has replaced it"):
        journal.append(GROUPS[0])
    journal.close()
    with pytest.raises(InputError, match="has been replaced"):
        Journal(table)
    table.unlink()
    with pytest.raises(InputError, match="is gone"):
        Journal(table)

    header = log.read_bytes()[:12] + struct.pack("<I", 2) + bytes(32)
    log.write_bytes(header + struct.pack("<I", zlib.crc32(header)))
    with pytest.raises(InputError, match=r"format version 2.*upgrade"):
        Journal(table)


@on_ranks(3)
def test_load_replays_a_pending_log_and_save_respects_it(comm, tmp):
    from contigo.dht import HashMap, Service

    path = tmp / "t.parquet"
    log = tmp / "t.parquet.wal"
    expected = dict.fromkeys(range(1, 5000), 2)

    def write(address):
        with Client(address) as client:
            for _ in range(2):
                client.put(np.arange(5000), 1, combine="add")
            del client[0]

    def loaded():
        with HashMap.load(comm, path) as table:
            return dict(everyone(comm, contents(table).items()))

    def on_first(action, *arguments):
        barrier(comm)
        if comm.rank == 0:
            action(*arguments)
        barrier(comm)

    with HashMap(comm) as table, pytest.raises(ZeroDivisionError), Service(table, path, writable=True) as service:
        beside(service, comm, write)
        assert loaded() == expected
        with pytest.raises(ContigoError, match="in use by a writable service"):
            table.save(path)
        raise ZeroDivisionError
    on_first(shutil.copy, log, tmp / "kept")
    on_first(os.symlink, path, tmp / "link")

    with HashMap(comm) as other:
        for attempt in (other.save, lambda path: Service(other, path, writable=True)):
            with pytest.raises(ContigoError, match="holds writes that this table lacks"):
                attempt(tmp / "link")
        with HashMap.load(comm, tmp / "link") as table:
            table.erase([1])
            table.save(path)
        del expected[1]
        assert loaded() == expected and not log.exists()

        on_first(shutil.copy, tmp / "kept", log)  # as after a kill between a checkpoint and the dropping of its log
        assert loaded() == expected
        other.save(path)
        assert loaded() == {} and not log.exists()

        other.insert([1], [1])
        other.save(path)
        on_first(shutil.copy, tmp / "kept", log)
        with pytest.raises(InputError, match="has been replaced"):
            loaded()


@on_ranks(2)
def test_a_stored_log_of_the_first_format_is_replayed(comm, tmp):
    from contigo.dht import HashMap

    with HashMap.load(comm, ROOT / "tests/stored/log-1/words.parquet") as table:
        assert dict(everyone(comm, contents(table).items())) == {"saved": 11, "clé": 5, "": 3}


def test_a_full_disk_refuses_writes_and_serves_reads(tmp_path):
    table = tmp_path / "t.parquet"
    options = ["--create", "u8,i8", "--writable"]
    with serving(table, *options, stop=signal.SIGKILL) as (address, process), Client(address) as client:

        def limit_files(size):
            for rank in ranks_under(process.pid):
                resource.prlimit(rank, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        client[1] = 1
        limit_files(3000)
        with pytest.raises(ContigoError, match=r"t\.parquet\.wal: cannot write: File too large"):
            client.put(np.arange(500), 5, combine="add")
        client[2] = 2
        with pytest.raises(ContigoError):  # nor can shared memory grow
            client.put(np.arange(100_000), 5)
        limit_files(10)
        with pytest.raises(ContigoError, match=r"t\.parquet: cannot write"):
            client.checkpoint()
        assert contents(client) == {1: 1, 2: 2}
        limit_files(resource.RLIM_INFINITY)
        client[3] = 3

        (error,) = errors_in(contigo("serve", table, *options, "--port", 0, status=1).stderr)
        assert "in use by a writable service" in error

    with serving(table, ranks=None) as (address, _), Client(address) as client:
        assert contents(client) == {1: 1, 2: 2, 3: 3}
        with pytest.raises(ContigoError, match="read-only"):
            client[4] = 4
    (error,) = errors_in(contigo("serve", table, "--create", "str,i8", "--writable", status=2).stderr)
    assert "holds uint64,int64" in error

    log = tmp_path / "t.parquet.wal"
    damaged = bytearray(log.read_bytes())
    damaged[100] ^= 1
    log.write_bytes(damaged)
    (error,) = errors_in(contigo("serve", table, *options, ranks=2, status=1).stderr)
    assert "t.parquet.wal: the log is damaged" in error
    assert log.read_bytes() == damaged
