"""The pytest process never starts MPI: a process that has cannot launch ranks of its own."""

import mpi4py

mpi4py.rc.initialize = False
