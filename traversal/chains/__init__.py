"""From solid k-mers to written sequences: fragments, links, compaction, cleaning, output, and `Graph`.

It may use `dht`, `kmer` and `backends`.
"""
