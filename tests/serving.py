"""Starts services for tests, as commands or inside a test's ranks, and talks to them with bare Flight."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from pyarrow import flight

from harness import CONTIGO, started


def address_of(process):
    """What a starting service logs when it is ready, or None if it ends first."""
    process.said = ""
    for line in process.stderr:
        process.said += line.decode()
        if found := re.search(r"listening on (\S+)", process.said):
            return found[1]
    return None


@contextmanager
def serving(table, *options, ranks=2, stop=signal.SIGTERM, program=CONTIGO, **launch):
    """A `contigo serve`, which has to stop cleanly unless `stop` is SIGKILL."""
    with started([*program, "serve", table, "--port", "0", *map(str, options)], ranks, **launch) as process:
        address = address_of(process)
        assert address, process.said
        yield address, process
        if stop == signal.SIGKILL:
            return kill(process)
        process.send_signal(stop)
        assert process.wait(30) == 0
        process.said += process.stderr.read().decode()
        assert "contigo: error" not in process.said and "Traceback" not in process.said


def ranks_under(pid):
    """The process ids at the ends of a launcher's family tree."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [rank for child in children for rank in ranks_under(int(child))] or [pid]


def kill(process, choose=list):
    """SIGKILL the ranks that `choose` picks. The launcher ends the others."""
    for rank in choose(ranks_under(process.pid)):
        with suppress(ProcessLookupError):
            os.kill(rank, signal.SIGKILL)
    process.wait(30)


def beside(service, comm, use):
    """Collective: run the service until `use(address)`, on a thread of the last rank, has returned."""

    def use_and_stop():
        try:
            use(service.address)
        finally:
            service.stop()

    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(use_and_stop) if comm.rank == comm.size - 1 else None
        assert service.run() is False
        if done:
            done.result()


def descriptor(command):
    return flight.FlightDescriptor.for_command(json.dumps(command) if isinstance(command, dict) else command)


def exchange(raw, command, request, options=None):
    writer, reader = raw.do_exchange(descriptor(command), options)
    with writer:
        writer.begin(request.schema)
        writer.write_table(request)
        writer.done_writing()
        return reader.read_all()


def put(raw, command, request, options=None):
    writer, reader = raw.do_put(descriptor(command), request.schema, options)
    with writer:
        writer.write_table(request)
        writer.done_writing()
        answer = reader.read()
    return json.loads(answer.to_pybytes())


def contents(source):
    """Of a client, or of a table on one rank, as a dict."""
    keys, values = source.items()
    assert len(set(keys.tolist())) == len(keys)
    return dict(zip(keys.tolist(), values.tolist(), strict=True))
