"""What the ranks that run one test's body do together."""

import os


def shared(comm, path, content):
    """Write a file that all ranks can then read."""
    barrier(comm)
    if comm.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    barrier(comm)
    return path


def barrier(comm):
    """MPI's own barrier spins, which is slow with more ranks than cores."""
    request = comm.Ibarrier()
    while not request.Test():
        os.sched_yield()


def everyone(comm, items):
    """All ranks' lists, end to end."""
    barrier(comm)
    return [item for part in comm.allgather(list(items)) for item in part]
