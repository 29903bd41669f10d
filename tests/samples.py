"""Seeded test input, and readers of the output."""

import struct
import zlib
from random import Random

from reference import reverse

_QUALITY_WEIGHTS = {"#": 1, "4": 1, "5": 1, "I": 25}  # Q2, Q19, Q20 and Q40: two lie beside the default threshold


def dna(random, length):
    return "".join(random.choices("ACGT", k=length))


def awkward_genomes(random, k):
    """Sequences with repeats, a hairpin, a palindrome, tandem repeats and a cycle."""
    repeat = dna(random, k + 9)
    stem = dna(random, k + 5)
    half = dna(random, k // 2)
    ring = dna(random, k + 25)
    hairpin = stem + reverse(stem)
    palindrome = half + reverse(half)
    tandem = dna(random, random.randint(2, 5)) * (k // 2 + 30)
    pieces = [repeat, reverse(repeat), repeat, hairpin, palindrome, "A" * (k + 40), tandem, "AT" * k]
    linear = "".join(dna(random, random.randint(0, 2 * k)) + piece for piece in random.sample(pieces, 6))
    return [linear + dna(random, k), ring * 3, dna(random, k + 2), dna(random, k + 7) * 3]


def reads_of(random, genomes, length, coverage=6, error_rate=0.004):
    """Shuffled (sequence, qualities) from both strands. Reads that hang over an end are cut short."""
    reads = []
    for genome in genomes:
        for _ in range(max(3, coverage * len(genome) // length)):
            start = random.randint(-length // 2, max(0, len(genome) - length // 2))
            read = genome[max(0, start) : start + length]
            if random.random() >= 0.5:
                read = reverse(read)
            read = "".join(random.choice("ACGTN") if random.random() < error_rate else base for base in read)
            qualities = random.choices(list(_QUALITY_WEIGHTS), _QUALITY_WEIGHTS.values(), k=len(read))
            reads.append((read, "".join(qualities)))
    random.shuffle(reads)
    return reads


def awkward_reads(seed, k):
    random = Random(f"{seed} {k}")
    return reads_of(random, awkward_genomes(random, k), 2 * k + 40, error_rate=0.15 / (k + 10))


def fastq(reads):
    return "".join(f"@r{i} x\n{sequence}\n+\n{qualities}\n" for i, (sequence, qualities) in enumerate(reads))


def fasta(reads, width=10**9):
    return "".join(f">r{i} x\n{wrapped(sequence, width)}\n" for i, (sequence, _) in enumerate(reads))


def bare(sequences):
    return [(sequence, None) for sequence in sequences]


def wrapped(text, width):
    return "\n".join(text[i : i + width] for i in range(0, len(text), width))


def bgzf(content, size=300):
    """Blocks of `size` bytes, and the empty one that marks the end."""
    parts = [content[i : i + size] for i in range(0, len(content), size)]
    return b"".join(_bgzf_block(part) for part in [*parts, b""])


def _bgzf_block(part):
    """A gzip member whose extra field, BC, gives the member's own length less one."""
    deflater = zlib.compressobj(wbits=-15)  # raw deflate, with no header of zlib's
    body = deflater.compress(part) + deflater.flush()
    header = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
    trailer = struct.pack("<II", zlib.crc32(part), len(part))
    length = len(header) + 2 + len(body) + len(trailer)
    return header + struct.pack("<H", length - 1) + body + trailer


def records(text):
    """(header fields, sequence) for each record of FASTA text."""
    parts = (record.partition("\n") for record in text.split(">")[1:])
    return [(header.split(), body.replace("\n", "")) for header, _, body in parts]


def tag(fields, name):
    return next(field.split(":")[2] for field in fields if field.startswith(name + ":"))
