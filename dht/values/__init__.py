"""Keys and values: from NumPy, Python and Arrow to rows of words, and back.

It may use `local`. It needs no MPI, so a client converts exactly as a table does.
"""
