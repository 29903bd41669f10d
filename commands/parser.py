"""The commands and their options. Only what the user gives is passed on, so defaults live with the functions."""

import argparse
import io
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from typing import Any, NoReturn

from .._version import __version__
from .console import printable
from .launch import is_first, leave

_Settings = dict[str, Any]  # for argparse's `add_argument`

_EXAMPLES = """examples:
  contigo contigs reads_1.fq.gz reads_2.fq.gz -o contigs.fa -n 4
  mpiexec -n 64 contigo contigs reads.fq -k 51 --min-count auto -o contigs.fa
  contigo count reads.fq.gz -o counts.parquet && contigo unitigs counts.parquet --clean -o graph.gfa

`contigo COMMAND --help` lists a command's options."""


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _count_or_auto(text: str) -> int | str:
    return text if text == "auto" else _positive(text)


def _list_of(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [convert(item) for item in text.split(",")]


def _option(metavar: str, help: str, type: Callable[[str], Any] = str) -> _Settings:
    return {"metavar": metavar, "help": help, "type": type}


def _flag(help: str) -> _Settings:
    return {"action": "store_true", "help": help}


_OPTIONS: dict[str, _Settings] = {
    "-n": _option("N", "start N ranks, with the launcher of the loaded MPI library", _positive),
    "--quiet": _flag("print only warnings and errors"),
    "--report": _option("FILE", "write options, versions, results and the cost of each stage as JSON"),
    "--trace": _option("FILE", "record stages and one-sided operations, for Perfetto or `contigo replay`"),
    "--phred": {"type": int, "choices": (33, 64), "help": "the offset of the qualities (detected)"},
    "--tmp-dir": _option("DIR", "where k-mers are spilled and pipes are saved ($TMPDIR)"),
    "-k": _option("K", "k-mer length, 3 to 255 (31)", int),
    "--max-memory": _option("SIZE", "for all ranks on a node together, such as 2G (the machine's or cgroup's)"),
    "--min-count": _option("N", "the count that makes a k-mer solid, or auto (2)", _count_or_auto),
    "--min-quality": _option("Q", "the Phred score that a base needs to vote as an extension (20)", int),
    "--min-votes": _option("N", "the votes that a following base needs (--min-count)", _positive),
    "--fork-ratio": _option("R", "it also needs this share of the k-mer's count, such as 0.1 (0)", float),
    "--counter": {"choices": ("bins", "bloom"), "help": "bloom is slower, and needs no memory for the input (bins)"},
    "--placement": {"choices": ("minimizer", "hash"), "help": "how k-mers are dealt to ranks (minimizer)"},
    "--backend": _option("NAME", "walk, walk:table, doubling, mep, paragraph or sort (walk)"),
    "--no-local-merge": {"action": "store_false", "dest": "local_merge", "help": "show the backend single k-mers"},
    "--min-length": _option("N", "leave out sequences of fewer bases (0)", int),
    "--format": {"choices": ("ufx", "cs267"), "help": "the inputs are k-mer files; cs267 is single-stranded"},
    "--edges": {
        "choices": ("overlap", "reads"),
        "help": "link all k-mers that overlap, or those seen together (overlap)",
    },
    "--clean": _flag("remove tips, bubbles and weak links"),
    "--tip-length": _option("N", "the longest tip to remove, in bases (4k)", int),
    "--bubble-length": _option("N", "the longest arm of a bubble to remove, in bases (2k + 10)", int),
    "--weak-ratio": _option("R", "cut links to chains below this share of a sibling's mean count (0.1)", float),
    "--kmers": {"choices": ("packed", "text"), "help": "how Parquet stores them (packed)"},
    "--histogram": _option("FILE", "write the histogram of counts as TSV, or as a .png, .svg or .pdf plot"),
    "--max-count": _option("N", "ignore k-mers that occur more often", _positive),
    "--paired": _flag("keep mates together: one interleaved file, or files two by two"),
    "--bins": _option("DIR", "write the reads here, never splitting a component"),
    "--bin-count": _option("N", "the most bins to write (16)", _positive),
    "--backends": _option("A,B", "backends and variants, such as walk,mep:ends,sort:naive (all)", _list_of(str)),
    "--placements": _option("A,B", "(minimizer,hash)", _list_of(str)),
    "--ranks": _option("P,Q", "rank counts to sweep, up to the number started (all ranks)", _list_of(_positive)),
    "--lists": _option("N", "with no inputs: this many synthetic lists", _positive),
    "--length": _option("L", "of this many nodes each", _positive),
    "--genome": _option("FILE", "write the genome as FASTA"),
    "--genome-size": _option("N", "in bases (1000000)", _positive),
    "--coverage": _option("X", "(30)", float),
    "--read-length": _option("N", "(150)", _positive),
    "--error-rate": _option("P", "substitutions for each base (0.002)", float),
    "--seed": _option("N", "(1)", int),
    "--writable": _flag("take writes, and keep them in a log beside the table"),
    "--create": _option("KEY,VALUE", "start an empty table if there is none, with dtypes such as u8,f4 or str,bytes"),
    "--log-limit": _option("SIZE", "make a checkpoint when the log is this large (256M, or the table's size)"),
    "--listeners": _option("N", "how many ranks answer reads, on consecutive ports (1)", _positive),
    "--stall-timeout": _option("SECONDS", "hang up on a client that falls silent in a request (30)", float),
    "--host": _option("ADDRESS", "any but the default needs a token and TLS (127.0.0.1)"),
    "--port": _option("N", "0 takes a free one (8815)", int),
    "--token-file": _option("FILE", "a file that holds the token ($CONTIGO_TOKEN)"),
    "--tls-cert": _option("FILE", "the server's certificate, as PEM"),
    "--tls-key": _option("FILE", "its private key, as PEM"),
    "--tls-roots": _option("FILE", "certificates to trust, as PEM"),
    "--server": _option("ADDRESS", "ask a running `contigo serve`, and name no TABLE"),
}

_JOB = "-n --quiet --report --trace"
_COUNTING = "-k --min-count --min-quality --phred --counter --max-memory --tmp-dir"
_CHAINS = f"{_COUNTING} --placement --backend --no-local-merge --min-length"
_LISTENING = "--host --port --token-file --tls-cert --tls-key --stall-timeout"
_READS = "FASTA, FASTQ or Parquet reads, compressed or not; a list of files; or - for standard input"


@dataclass(frozen=True, kw_only=True)
class _Command:
    help: str
    example: str
    options: str = ""  # names from _OPTIONS, in the order in which the help lists them
    inputs: str = ""  # the help for INPUT, if it takes any
    needs_inputs: bool = True
    output: str = ""  # the help for -o, if it writes one
    own: dict[str, _Settings] = field(default_factory=dict)  # arguments that mean something else, or nothing, elsewhere


_COMMANDS = {
    "contigs": _Command(
        help="Meraculous contigs: the main job",
        example="reads_1.fq.gz reads_2.fq.gz -k 31 -o contigs.fa -n 2",
        options=f"{_CHAINS} --min-votes --fork-ratio --format {_JOB}",
        inputs=f"{_READS}; or a saved k-mer table; or UFX files",
        output="FASTA; .gz, .bz2, .xz or .zst compresses, and - is standard output",
    ),
    "assemble": _Command(
        help="contigs over a rising series of k, for real and uneven reads",
        example="reads_1.fq.gz reads_2.fq.gz -o contigs.fa -n 2",
        options=f"--min-quality --phred --max-memory --tmp-dir --backend {_JOB}",
        inputs=f"{_READS}. Mates may be in two files, or interleaved",
        output="FASTA, or the last graph as GFA 1 if it ends in .gfa; .gz, .bz2, .xz or .zst compresses",
        own={
            "-k": _option("K,K", "the series, such as 21,33,55 (by read length and insert size)", _list_of(_positive)),
            "--min-count": _option("N", "the count that makes a k-mer of the reads solid (2)", _positive),
            "--min-length": _option("N", "leave out sequences of fewer bases (200)", int),
        },
    ),
    "unitigs": _Command(
        help="the compacted de Bruijn graph",
        example="reads.fq.gz --min-count 3 --clean -o graph.gfa -n 2",
        options=f"{_CHAINS} --edges --clean --tip-length --bubble-length --weak-ratio {_JOB}",
        inputs=f"{_READS}; or a saved k-mer table, or counts as text",
        output="FASTA with links, or GFA 1 if it ends in .gfa; .gz, .bz2, .xz or .zst compresses",
    ),
    "count": _Command(
        help="a table of the solid k-mers",
        example="reads.fq.gz -o counts.parquet --histogram counts.png -n 2",
        options=f"{_COUNTING} --placement --kmers --histogram {_JOB}",
        inputs=f"{_READS}; or a saved k-mer table",
        output="OUT.parquet, OUT.tsv or OUT.ufx",
    ),
    "query": _Command(
        help="the count of each k-mer of some sequences",
        example="counts.parquet genes.fa",
        options="--server --token-file --tls-roots -n --quiet",
        own={
            "table": {"nargs": "?", **_option("TABLE", "a Parquet table from `contigo count`, or counts as text")},
            "sequences": _option("SEQUENCES", "a FASTA or FASTQ file, or one sequence"),
        },
    ),
    "serve": _Command(
        help="serve a k-mer table or any saved HashMap over Arrow Flight",
        example="map.parquet --create str,i8 --writable --port 8815 -n 2",
        options=f"--writable --create --log-limit --listeners {_LISTENING} -n --quiet",
        own={"table": _option("TABLE", "a saved HashMap, a Parquet table of k-mers, or counts as text")},
    ),
    "partition": _Command(
        help="the connected components of the reads",
        example="reads_1.fq reads_2.fq --paired -o labels.tsv --bins bins -n 2",
        options=f"-k --max-count --paired --bins --bin-count --phred --max-memory --tmp-dir {_JOB}",
        inputs=_READS,
        output="each read's label, as OUT.tsv or OUT.parquet",
        own={"--min-count": _option("N", "ignore k-mers that occur less often (1)", _positive)},
    ),
    "compare": _Command(
        help="every backend on one graph",
        example="reads.fq.gz -o comparison --ranks 1,2 -n 2",
        options=f"--backends --placements --no-local-merge --ranks --lists --length {_COUNTING} --format {_JOB}",
        inputs="as for contigs",
        needs_inputs=False,
        output="a directory for report.html and results.parquet",
        own={"--repeats": _option("N", "runs of each setting (3)", _positive)},
    ),
    "convert": _Command(
        help="reads as Parquet, which ranks can share",
        example="reads.fq.gz -o reads.parquet",
        options=f"--phred {_JOB}",
        inputs=_READS,
        output="OUT.parquet",
    ),
    "simulate": _Command(
        help="a seeded genome with repeats, and reads with errors",
        example="--genome-size 200000 --genome genome.fa -o reads.fq.gz",
        options=f"--genome --genome-size --coverage --read-length --error-rate --seed {_JOB}",
        output="the reads, as FASTQ",
        own={"--repeats": _option("F", "the share of the genome that repeats cover (0.03)", float)},
    ),
    "replay": _Command(
        help="a page that replays a traced walk",
        example="trace.json -o walk.html",
        output="an HTML file",
        own={"trace": _option("TRACE", "from --trace, on a small input")},
    ),
    "doctor": _Command(help="check the MPI installation with real one-sided operations", example="-n 2", options="-n"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # it may quote a file's name


def _build() -> _Parser:
    description = "Genome contigs from reads, on a distributed hash table in MPI one-sided windows."
    parser = _Parser(prog="contigo", description=description, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"contigo {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in _COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.help,
            description=command.help,
            epilog=f"example:\n  contigo {name} {command.example}",
            argument_default=argparse.SUPPRESS,
        )
        _add_arguments(subparser, command)
    return parser


def _add_arguments(parser: _Parser, command: _Command) -> None:
    if command.inputs:
        how_many = "+" if command.needs_inputs else "*"
        parser.add_argument("inputs", nargs=how_many, default=[], metavar="INPUT", help=command.inputs)
    if command.output:
        parser.add_argument("-o", "--output", required=True, metavar="OUT", help=command.output)
    for name in command.options.split():
        parser.add_argument(name, **_OPTIONS[name])
    for name, settings in command.own.items():
        parser.add_argument(name, **settings)


def parse(arguments: list[str]) -> tuple[str, dict[str, Any]]:
    """The command, and the options that were given. All ranks parse; one prints help and errors."""
    with ExitStack() as silence:
        if not is_first():
            silence.enter_context(redirect_stdout(io.StringIO()))
            silence.enter_context(redirect_stderr(io.StringIO()))
        try:
            parser = _build()
            given, rest = parser.parse_known_args(arguments)
            if rest and not _place_late_files(given, rest):
                parser.error(f"unrecognized arguments: {' '.join(rest)}")
        except SystemExit as stop:
            leave(int(stop.code or 0))
    options = vars(given)
    command = options.pop("command")
    return command, options


def _place_late_files(given: argparse.Namespace, rest: list[str]) -> bool:
    """Take in the files that follow an option, which argparse leaves over. Returns whether `rest` was such files."""
    has_option = any(word.startswith("-") and word != "-" for word in rest)
    if "inputs" in given and not has_option:
        given.inputs += rest
        return True
    lacks_table = given.command == "query" and "table" not in given
    if lacks_table and len(rest) == 1 and not rest[0].startswith("--"):
        given.table = given.sequences
        given.sequences = rest[0]
        return True
    return False
