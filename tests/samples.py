"""Seeded test input, and readers of the output."""

import struct
import zlib
from random import Random

from reference import reverse


def dna(random, length):
    return "".join(random.choices("ACGT", k=length))


def awkward_genomes(random, k):
    """Sequences with repeats, a hairpin, a palindrome, tandem repeats and a cycle."""
    repeat, stem, half, ring = (dna(random, k + 9), dna(random, k + 5), dna(random, k // 2), dna(random, k + 25))
    pieces = [repeat, reverse(repeat), repeat, stem + reverse(stem), half + reverse(half)]
    pieces += ["A" * (k + 40), dna(random, random.randint(2, 5)) * (k // 2 + 30), "AT" * k]
    linear = "".join(dna(random, random.randint(0, 2 * k)) + piece for piece in random.sample(pieces, 6))
    return [linear + dna(random, k), ring * 3, dna(random, k + 2), dna(random, k + 7) * 3]


def reads_of(random, genomes, length, coverage=6, error_rate=0.004):
    reads = []
    for genome in genomes:
        for _ in range(max(3, coverage * len(genome) // length)):
            start = random.randint(-length // 2, max(0, len(genome) - length // 2))
            read = genome[max(0, start) : start + length]
            read = read if random.random() < 0.5 else reverse(read)
            read = "".join(random.choice("ACGTN") if random.random() < error_rate else base for base in read)
            reads.append((read, "".join(random.choices("#45I", [1, 1, 1, 25], k=len(read)))))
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
    def block(part):
        deflater = zlib.compressobj(wbits=-15)
        body = deflater.compress(part) + deflater.flush()
        header = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 25)
        return header + body + struct.pack("<II", zlib.crc32(part), len(part))

    return b"".join(block(content[i : i + size]) for i in range(0, len(content), size)) + block(b"")


def records(text):
    """(header fields, sequence) for each record of FASTA text."""
    parts = (record.partition("\n") for record in text.split(">")[1:])
    return [(header.split(), body.replace("\n", "")) for header, _, body in parts]


def tag(fields, name):
    return next(field.split(":")[2] for field in fields if field.startswith(name + ":"))
