"""`contigo assemble`: contigs over a rising series of k. docs/assembly.md gives the method.

rounds      the command: one round for each k
options     its options, and the series of k
parcels     packed sequences, and the shelves that keep them in memory or in a file
reads       the reads, parsed once and dealt out with their mates
graphs      a round's graph: the first from all reads, the later ones from contigs and loose reads
pieces      how those are cut up, and made into fragments by their owners
pruning     what is removed from a graph
placing     where reads lie on the contigs
inserts     whether reads are mates, and how far apart
recruiting  which reads go to which contig end, and which are no longer needed
extending   the walks out of the contig ends

It may use `dht`, `kmer`, `backends` and `chains`.
"""
