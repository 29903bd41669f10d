"""Reads: what each input is, which rank reads which part, and parsing. Also `simulate` and `convert`.

It may use `dht` and the modules at the top of `kmer`.
"""
