"""The benchmark inputs, each made once. They need Debian's ragout-examples and art-nextgen-simulation-tools."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path
from random import Random

GENOMES = Path("/usr/share/doc/ragout/examples")


def e_coli(folder: Path) -> list[Path]:
    """E. coli 50x: two FASTQ files of simulated HiSeq reads, 505 MB."""
    paths = [folder / f"ec50_{mate}.fq" for mate in (1, 2)]
    if not paths[1].exists():
        genome = folder / "MG1655-K12.fasta"
        genome.write_bytes(gzip.decompress((GENOMES / "E.Coli/references/MG1655-K12.fasta.gz").read_bytes()))
        options = ["-ss", "HS25", "-p", "-l", "150", "-f", "50", "-m", "400", "-s", "30", "-rs", "1", "-na", "-q"]
        subprocess.run(["art_illumina", *options, "-i", genome, "-o", folder / "new_"], check=True, capture_output=True)
        for mate, path in enumerate(paths, 1):
            (folder / f"new_{mate}.fq").rename(path)
    return paths


def compressed(folder: Path) -> list[Path]:
    paths = [path.with_suffix(".fq.gz") for path in e_coli(folder)]
    for source, path in zip(e_coli(folder), paths, strict=True):
        if not path.exists():
            with source.open("rb") as plain, gzip.open(folder / "new", "wb", compresslevel=6) as packed:
                shutil.copyfileobj(plain, packed)
            (folder / "new").rename(path)
    return paths


def skewed(folder: Path) -> list[Path]:
    """E. coli 50x with every fifth read replaced: half by poly-A, half by short tandem repeats, with errors."""
    paths = [folder / f"skewed_{mate}.fq" for mate in (1, 2)]
    random = Random(1)
    for source, path in zip(e_coli(folder), paths, strict=True):
        if not path.exists():
            with source.open() as lines, open(folder / "new", "w") as out:
                for number, line in enumerate(lines):
                    if number % 20 == 1:
                        unit = "A" if number % 40 == 1 else random.choice(["AC", "AG", "AT", "CAG", "AAAT", "TTAGGG"])
                        bases = list((unit * 160)[random.randrange(6) :][: len(line) - 1])
                        if random.random() < 0.3:
                            bases[random.randrange(len(bases))] = random.choice("ACGT")
                        line = "".join(bases) + "\n"
                    out.write(line)
            (folder / "new").rename(path)
    return paths


def tenfold(folder: Path) -> list[Path]:
    """A 46 Mb simulated genome with repeats, at 50x: 4.9 GB."""
    path = folder / "tenfold.fq"
    if not path.exists():
        options = ["--genome-size", "46400000", "--coverage", "50", "--quiet", "-n", "2"]
        subprocess.run([Path(sys.executable).with_name("contigo"), "simulate", *options, "-o", path], check=True)
    return [path]


def genomes(folder: Path) -> list[Path]:
    """All 16 references of ragout-examples in one FASTA file, 48 Mb."""
    path = folder / "references.fa"
    if not path.exists():
        parts = (gzip.decompress(source.read_bytes()) for source in sorted(GENOMES.glob("*/references/*.fasta.gz")))
        path.write_bytes(b"".join(part.rstrip() + b"\n" for part in parts))
    return [path]
