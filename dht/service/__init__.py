"""A table served over Arrow Flight. docs/service.md has the protocol and the promises.

A request passes from `listener` (Flight's verbs) through `requests` (its columns) to `backend`. That reads the table
at once, or leaves an errand on the `desk` for the main thread's loop in `server`. There the `writer` commits writes,
and `steps` calls the other ranks, with the `bell`, for what is collective. `live` is the library's way in.

It may use all the rest of `dht`. A client needs only `protocol` and `channel`, which need no MPI.
"""
