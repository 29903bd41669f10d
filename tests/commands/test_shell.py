"""The command in a shell: its descriptors, pipelines, limits, and what it shows and listens on."""

import os
import re

import pytest

import reference
import samples
from harness import CONTIGO, can_isolate, contigo, errors_in, is_mpich, needs, run, started

READS = samples.awkward_reads(12, 21)
EXPECTED = reference.contigs(READS, 21, 2)


@pytest.fixture
def shell(tmp_path):
    """Runs a script in a directory that holds reads.fq, with "$@" for the command."""
    (tmp_path / "reads.fq").write_text(samples.fastq(READS))
    return lambda script, **options: run(["bash", "-c", script, "bash", *CONTIGO], cwd=tmp_path, **options)


@pytest.mark.smoke
def test_the_ranks_of_n_use_the_shells_descriptors_and_leave_its_input_alone(shell, tmp_path):
    (tmp_path / "link").symlink_to("/dev/stderr")
    done = shell(
        """
        echo earlier > log
        echo 'the next turn of a loop' | {
            echo before >&3
            "$@" contigs <(gzip < reads.fq) -k 21 -o /proc/self/fd/3 --report link --quiet -n 2 2>> log
            echo after >&3
            cat
        } 3> out
        """
    )
    assert done.stdout == "the next turn of a loop\n"
    assert (tmp_path / "out").read_text() == f"before\n{EXPECTED}after\n"
    assert (tmp_path / "log").read_text().startswith('earlier\n{\n  "report_version"')


@pytest.mark.parametrize("name", ["/dev/fd/4", pytest.param("/dev/stdin", marks=pytest.mark.slow)])
def test_a_descriptor_that_is_not_open_for_writing_is_refused(shell, name):
    done = shell(f'"$@" contigs reads.fq -o {name} < /dev/null', status=1)
    assert errors_in(done.stderr) == [f"contigo: error: {name}: cannot write: it is not open for writing"]


@pytest.mark.parametrize(
    "command",
    [
        pytest.param("count reads.fq -o - -n 2 --quiet", marks=pytest.mark.smoke),
        pytest.param("contigs reads.fq -k 21 -o /dev/stdout --quiet", marks=pytest.mark.slow),
        pytest.param("compare --lists 2 --length 9 --backends mep -o out --quiet -n 2", marks=pytest.mark.slow),
        pytest.param("doctor -n 2", marks=pytest.mark.slow),
    ],
)
def test_the_end_is_silent_when_the_reader_has_gone(shell, tmp_path, command):
    reading, writing = os.pipe()
    os.close(reading)
    with started([*CONTIGO, *command.split()], cwd=tmp_path, stdout=writing) as process:
        os.close(writing)
        _, said = process.communicate(timeout=120)
    assert (process.returncode, said) == (141, b"")


def test_names_and_text_from_files_are_shown_escaped(tmp_path):
    name = os.fsdecode("é\x1b]0;title\x07\n\x9b\u202e".encode() + b"\xff")
    assert errors_in(contigo("contigs", name, "-o", "-", status=1, cwd=tmp_path).stderr) == [
        r"contigo: error: é\x1b]0;title\x07\n\x9b\u202e\xff: cannot read: No such file or directory"
    ]
    (tmp_path / "list").write_text("\x1b[2Jmissing.fq\n")
    said = contigo("contigs", "@list", "-o", "-", status=1, cwd=tmp_path).stderr
    assert r"\x1b[2Jmissing.fq" in said and "\x1b" not in said


@pytest.mark.parametrize("limit", ["-v 300000", "-v 60000", "-d 100000"])
def test_a_ulimit_that_is_too_low_to_start_gives_one_line(shell, limit):
    done = shell(f'ulimit {limit}; "$@" contigs reads.fq -o out.fa -n 2', status=1)
    assert re.fullmatch(f"contigo: error: out of memory: `ulimit {limit[:2]}` .*\n", done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("megabytes", [360, 400, 480])
def test_under_any_ulimit_a_run_works_or_says_that_memory_ran_out(shell, megabytes):
    done = shell(f'ulimit -v {megabytes << 10}; "$@" count reads.fq -o out.parquet --quiet -n 2', status=None)
    if done.returncode != 0:
        assert done.returncode == 1 and re.fullmatch("contigo: error: out of memory.*\n", done.stderr)
    assert done.stdout == ""


@needs("ss")
def test_n_listens_only_on_loopback(tmp_path):
    if not can_isolate() or not is_mpich():
        pytest.skip("needs a network namespace, and MPICH: Open MPI's launcher cannot be closed")
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (5, 7):
        pytest.skip("an older Linux lets only root tie a socket to a device")
    os.mkfifo(tmp_path / "pipe")
    # Opening the pipe waits until rank 0 has opened it too, by when every rank has started MPI.
    script = '"$@" contigs pipe -o out.fa -n 2 & { ss -Hltun; printf ">r\\nACGT\\n" >&3; } 3> pipe; wait $!'
    done = run(["unshare", "-rn", "sh", "-c", f"ip link set lo up; {script}", "sh", *CONTIGO], cwd=tmp_path)
    addresses = [line.split()[4] for line in done.stdout.splitlines()]
    assert addresses and all("%lo:" in address or address.startswith("127.") for address in addresses)
