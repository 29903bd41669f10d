"""From reads to counted k-mers: the scan, minimizer bins, the Bloom counter, and the histogram with what it tells.

It may use `dht`, the modules at the top of `kmer`, and `reads`.
"""
