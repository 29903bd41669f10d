"""Checks contigs against the genome that their reads came from: check_contigs.py CONTIGS GENOME."""

import sys
from pathlib import Path

SHORTEST = 100  # shorter contigs may be sequencing errors that recur

contigs, (genome,) = (Path(path).read_text().splitlines()[1::2] for path in sys.argv[1:])
strands = genome + " " + genome[::-1].translate(str.maketrans("ACGT", "TGCA"))
contigs = [contig for contig in contigs if len(contig) >= SHORTEST]
exact = sum(contig in strands for contig in contigs)
share = sum(map(len, contigs)) / len(genome)
print(f"{exact} of {len(contigs)} contigs of {SHORTEST} bases or more are exactly in the genome.")
print(f"Together they are {share:.1%} of its length.")
sys.exit(exact < len(contigs) or share < 0.9)
