"""Genome contigs from reads, on a distributed hash table in MPI one-sided windows."""

from typing import TYPE_CHECKING

from ._lazy import lazy_names
from .errors import ContigoError, InputError, UsageError

if TYPE_CHECKING:
    from .kmer.count import count
    from .kmer.parquet_reads import convert
    from .kmer.simulate import simulate
    from .traversal.assemble import contigs, unitigs
    from .traversal.compare import compare
    from .traversal.partition import partition

__version__ = "0.1.0"
__all__ = [
    "ContigoError",
    "InputError",
    "UsageError",
    "compare",
    "contigs",
    "convert",
    "count",
    "partition",
    "simulate",
    "unitigs",
]

__getattr__ = lazy_names(
    __name__,
    {
        "compare": ".traversal.compare",
        "contigs": ".traversal.assemble",
        "convert": ".kmer.parquet_reads",
        "count": ".kmer.count",
        "partition": ".traversal.partition",
        "simulate": ".kmer.simulate",
        "unitigs": ".traversal.assemble",
    },
)
