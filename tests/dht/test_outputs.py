"""Files that ranks write together: compression, descriptors, locks, and names that must agree."""

import bz2
import gzip
import lzma
import os
import sys
from functools import partial

import pytest

import contigo
import samples
from harness import barrier, everyone, on_ranks, shared

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

READS = samples.fastq(samples.awkward_reads(12, 21))
UNPACK = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".XZ": lzma.decompress, ".zst": zstd.decompress}


@on_ranks(2)
def test_every_compression_keeps_the_format_that_the_name_asks_for(comm, tmp):
    reads = shared(comm, tmp / "reads.fq", READS)
    jobs = {
        "graph.gfa": contigo.unitigs,
        "counts.tsv": contigo.count,
        "counts.ufx": contigo.count,
        "labels.tsv": contigo.partition,
        "empty.fa": partial(contigo.contigs, min_length=10**6),
    }
    for name, job in jobs.items():
        job(reads, tmp / name, comm=comm, k=21)
        for suffix, unpack in UNPACK.items():
            packed = tmp / (name + suffix)
            job(reads, packed, comm=comm, k=21)
            assert packed.stat().st_size > 0 and unpack(packed.read_bytes()) == (tmp / name).read_bytes()
    for suffix in UNPACK:
        with pytest.raises(contigo.UsageError, match="compressed inside"):
            contigo.count(reads, tmp / f"counts.parquet{suffix}", comm=comm)


@on_ranks(1, 2)
def test_any_name_of_a_descriptor_writes_through_it(comm, tmp):
    from contigo.dht.rma.team import Team
    from contigo.dht.store.files import check_outputs, write_in_order

    log = tmp / f"log-{comm.rank}"
    number = 200
    if comm.rank == 0:
        (tmp / "descriptors").symlink_to("/dev/fd")
        (tmp / "link").symlink_to(f"descriptors/{number}")
    names = [f"/dev/fd/{number}", f"/proc/self/fd/../fd/{number}", f"/proc/thread-self/fd/{number}", tmp / "link"]
    with open(log, "wb", buffering=0) as file, Team(comm) as team:
        os.dup2(file.fileno(), number)
        for name in names:
            file.write(b"<")
            write_in_order(team, name, [b"%d" % comm.rank])
            file.write(b">")
        with pytest.raises(contigo.ContigoError, match="also an input"), team.together():
            check_outputs(team, [names[0]], [log])
        os.close(number)
    assert (tmp / "log-0").read_text() == f"<{'01'[: comm.size]}>" * len(names)


@on_ranks((2, "tcp"))
def test_ranks_on_several_nodes_lock_their_ranges_or_write_synchronously(comm, tmp):
    import fcntl

    from contigo.dht.rma.team import Team
    from contigo.dht.store.files import open_range, write_in_order

    def parts():
        yield b"%d" % comm.rank * 5000
        (temporary,) = tmp.glob(".out.*")
        inode = f":{temporary.stat().st_ino} "
        with open("/proc/locks") as locks:
            held = [line.split()[-2:] for line in locks if inode in line]
        assert [str(5000 * comm.rank), str(5000 * comm.rank + 4999)] in held

    with Team(comm) as team:
        write_in_order(team, tmp / "out", parts(), 5000)
    assert (tmp / "out").read_bytes() == b"0" * 5000 + b"1" * 5000

    with open(tmp / "out", "r+b") as taken:  # a lock that rank 1 cannot have
        if comm.rank == 0:
            fcntl.lockf(taken, fcntl.LOCK_EX)
        barrier(comm)
        if comm.rank == 1:
            with open_range(str(tmp / "out"), 1, 2, several_nodes=True) as file:
                assert fcntl.fcntl(file, fcntl.F_GETFL) & os.O_DSYNC
                file.write(b"ab")
        barrier(comm)
    assert (tmp / "out").read_bytes()[:4] == b"0ab0"


@on_ranks(2, 3)
def test_a_job_refuses_arguments_that_differ_between_ranks(comm, tmp):
    reads = shared(comm, tmp / "reads.fq", READS)
    is_odd_one = comm.rank == comm.size - 1
    usual = {"inputs": reads, "output": tmp / "out.fa", "k": 21}
    changes = [
        {"k": 23},
        {"min_count": 3},
        {"backend": "mep"},
        {"clean": True},
        {"inputs": [reads, reads]},
        {"output": tmp / "other.fa"},
        {"output": tmp / "out.fa.gz"},
        {"report": tmp / "report.json"},
        {"trace": tmp / "trace.json"},
    ]
    for change in changes:
        with pytest.raises(contigo.UsageError, match="different"):
            contigo.unitigs(comm=comm, **(usual | change if is_odd_one else usual))
    for job in (contigo.contigs, contigo.unitigs, contigo.count, contigo.partition):
        with pytest.raises(contigo.UsageError, match="255"):
            job(reads, tmp / "out.tsv", comm=comm, k=1 if is_odd_one else 21)
    with pytest.raises(contigo.UsageError, match="unitigs and contigs"):
        (contigo.contigs if is_odd_one else contigo.unitigs)(comm=comm, **usual)
    with pytest.raises(contigo.UsageError, match="seed=0 on rank 0, and seed=1 on rank 1"):
        contigo.simulate(tmp / "more.fq", comm=comm, seed=comm.rank)
    assert set(everyone(comm, os.listdir(tmp))) == {"reads.fq"}


@on_ranks(2)
def test_a_job_accepts_what_only_looks_different(comm, tmp):
    import numpy as np

    reads = shared(comm, tmp / "reads.fq", READS)
    (tmp / f"here-{comm.rank}").symlink_to(tmp)
    if comm.rank == 0:
        contigo.contigs(reads, tmp / "out.fa", comm=comm, k=21, report=tmp / "r", progress=lambda *_: None)
    else:
        contigo.contigs(["./reads.fq"], "here-1/out.fa", comm=comm, k=np.int32(21), report="r", tmp_dir="here-1")
    assert (tmp / "out.fa").read_text().startswith(">0 ")
