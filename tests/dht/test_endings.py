"""How a program with tables ends: an exception on some ranks, a slow rank, and tables that are never freed."""

import os
import sys
import textwrap
import time

import pytest

from harness import barrier, everyone, on_ranks, run

PATIENCE = 0.2
PREAMBLE = """
import gc, sys, time
from contigo.dht.rma.mpi import MPI
from contigo import ContigoError
from contigo.dht import HashMap, MultiMap, SortedMap
comm = MPI.COMM_WORLD
"""


def program(tmp_path, text, ranks=2, *, runner=(), patience=PATIENCE, **options):
    path = tmp_path / "program.py"
    path.write_text(PREAMBLE + textwrap.dedent(text))
    env = {"CONTIGO_PATIENCE": str(patience)}
    reads = tmp_path / "reads.fa"
    reads.write_text(">read\nGATTACAGATTACA\n")
    return run([sys.executable, *runner, path, reads], ranks, env=env, timeout=90, **options)


STUCK = {
    "uncaught": """
        from contigo.kmer import CountIndex
        from contigo.traversal import Graph
        with HashMap(comm), CountIndex(comm, k=5), Graph(comm, sys.argv[1], k=5):
            if comm.rank == 1:
                raise KeyError("the cause")
            comm.allreduce(1)
        """,
    "caught": """
        try:
            with MultiMap(comm):
                if comm.rank == 0:
                    raise KeyError("the cause")
                comm.allreduce(1)
        except KeyError:
            pass
        """,
    "no-with": """
        table = HashMap(comm)
        if comm.rank == 1:
            raise KeyError("the cause")
        comm.allreduce(1)
        """,
}


@pytest.mark.parametrize("case", ["uncaught", "caught", pytest.param("no-with", marks=pytest.mark.slow)])
def test_a_rank_raises_while_another_waits_in_the_programs_own_call(tmp_path, case):
    done = program(tmp_path, STUCK[case], status=None)
    assert done.returncode != 0
    assert "the cause" in done.stderr
    assert "ends the job" in done.stderr


@pytest.mark.slow
def test_a_failed_exit_still_aborts_under_mpi4pys_runner(tmp_path):
    text = STUCK["no-with"].replace('raise KeyError("the cause")', "sys.exit(3)")
    assert program(tmp_path, text, runner=["-m", "mpi4py"], status=None).returncode != 0


@pytest.mark.smoke
@on_ranks(3, fresh=True)
def test_a_late_rank_gets_the_exception_and_the_program_goes_on(comm, tmp):
    from contigo import ContigoError
    from contigo.dht import HashMap

    os.environ["CONTIGO_PATIENCE"] = str(PATIENCE)
    for text, arrives_as in (("short", KeyError), ("long" * 5000, ContigoError)):
        gone_on = tmp / text[:4]
        with pytest.raises(KeyError if comm.rank == 1 else arrives_as, match=text[:40]), HashMap(comm) as table:
            if comm.rank == 1:
                raise KeyError(text)
            while comm.rank == 2 and not gone_on.exists():  # however patient rank 1 is, this one comes later
                time.sleep(0.01)
            table.size()
        gone_on.touch()
        barrier(comm)

    # A rank in the program's own call is released if the one that caught the exception joins that call.
    with pytest.raises(KeyError), HashMap(comm), HashMap(comm) as inner:
        if comm.rank == 0:
            raise KeyError
        barrier(comm)
        inner.size()
    if comm.rank == 0:
        barrier(comm)

    with HashMap(comm) as table:
        table.insert([comm.rank], [1])
        assert table.size() == comm.size


@on_ranks(2)
def test_a_job_waits_for_a_slow_rank(comm, tmp):
    import contigo
    from contigo.dht.rma.ending import unfreed
    from contigo.dht.rma.meter import Meter

    def fail_or_dawdle(meter, done, total):
        if comm.rank == 0:
            raise KeyError
        time.sleep(3 * PATIENCE)

    os.environ["CONTIGO_PATIENCE"] = str(PATIENCE)
    Meter.advance = fail_or_dawdle
    before = len(unfreed)
    with pytest.raises(KeyError):
        contigo.simulate(tmp / "reads.fq", comm=comm, genome_size=1000)
    assert len(unfreed) == before


@on_ranks(1, 2, 3)
def test_an_exception_that_all_ranks_meet_frees_the_table(comm, tmp):
    from contigo.dht import HashMap
    from contigo.dht.rma.ending import unfreed

    os.environ["CONTIGO_PATIENCE"] = "inf"
    before = len(unfreed)
    for failing in range(comm.size):
        with pytest.raises(KeyError, match=f"from {failing}"), HashMap(comm) as table:
            if comm.rank >= failing:
                raise KeyError(f"from {comm.rank}")
            for _ in range(2):  # catching it inside the block does not bring the other rank back
                with pytest.raises(KeyError):
                    table.size()
    assert everyone(comm, [len(unfreed)]) == [before] * comm.size


@pytest.mark.smoke
@pytest.mark.parametrize("ending", ["", pytest.param("MPI.Finalize()", marks=pytest.mark.slow)])
def test_tables_that_are_never_freed_end_cleanly(tmp_path, ending):
    text = f"""
        tables = [kind(comm) for kind in (HashMap, MultiMap, SortedMap, HashMap)]
        for table in tables:
            table.insert([comm.rank], [7])
        del table, tables[comm.rank]
        gc.collect()
        if comm.rank == 0:  # long after the others have ended
            time.sleep(10 * {PATIENCE})
            print(tables[-1].find([0, 1, 2])[0].tolist())
        {ending}
        """
    done = program(tmp_path, text, 3)
    assert (done.stdout, done.stderr) == ("[7, 7, 7]\n", "")


@on_ranks(2)
def test_running_out_of_communicators_says_to_free_tables(comm, tmp):
    from contigo import ContigoError
    from contigo.dht import HashMap
    from contigo.dht.rma.mpi import MPI

    if MPI.get_vendor()[0] != "MPICH":
        pytest.skip("only MPICH has few enough communicators to use them up")
    taken = []
    with pytest.raises(MPI.Exception):
        while True:
            taken.append(MPI.COMM_SELF.Dup())
    refusals = 0
    while True:  # with one more free each time, so that each step of making a table is refused in turn
        try:
            HashMap(comm).free()
            break
        except ContigoError as error:
            assert "Free tables" in str(error) and "\n" not in str(error)
            refusals += 1
            taken.pop().Free()
    for each in taken:
        each.Free()
    assert refusals >= 3
