"""Files that all ranks write together and that appear whole or not at all, Parquet among them.

It may use `local` and `rma`. Reading a file needs no MPI.
"""
