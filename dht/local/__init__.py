"""One rank's own memory: the C kernels, grouping of arrays, a hash table's slots, and buffer sizes.

It uses no other folder, and no MPI.
"""
