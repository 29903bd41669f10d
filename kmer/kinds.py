"""What the footer of a Parquet file calls the two things that this layer saves."""

READS = "set of reads"
KMER_TABLE = "k-mer table"
