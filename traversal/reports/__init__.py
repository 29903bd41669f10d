"""Pages about a traversal: `compare` and `replay`.

It may use `dht`, `kmer`, `backends` and `chains`.
"""
