"""Tables of k-mers: Parquet, text and UFX files, the solid k-mers of any input, `count`, indices and `query`.

It may use `dht` and all the rest of `kmer`.
"""
