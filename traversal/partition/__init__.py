"""The connected components of the reads.

It may use `dht`, `kmer` and `backends`.
"""
