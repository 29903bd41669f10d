"""Keys and values: from NumPy, Python, pandas and Arrow to rows of words or strings, and back.

`columns` chooses a codec, of `codec` or of `strings`, and `convert` turns what users give into its items.
`arrow` has the form in which they are stored and sent.

It may use `local`. It needs no MPI, so a client converts exactly as a table does.
"""
