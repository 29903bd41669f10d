"""Runs a test's body, or a command line, on a pool of ranks."""

import inspect
import os

import pytest

from .pools import Launch, Task, borrowed
from .processes import CONTIGO, TIMEOUT, check_status, data, run

# These are about the process itself: how it starts, what it listens on, its memory, its descriptors.
_OWN_PROCESS_WORDS = {"serve", "--server", "-n", "--max-memory", "--version", "--help", "-h"}
_OWN_PROCESS_PATHS = ("/dev/std", "/dev/fd/", "/dev/tty", "/proc/")
_POOLED_OPTIONS = {"status", "tuning", "network", "cwd", "timeout"}


def on_ranks(*settings, slow=(), tuning="", needs_data=False, env=None, fresh=False, timeout=TIMEOUT):
    """Run `body(comm, tmp)` on each number of ranks, or (ranks, network), in a directory that they share.

    The ranks have run other tests before. What a body patches in contigo's modules and classes or in `os`,
    and its limits and signal handlers, are put back afterwards. `fresh=True` starts ranks for this body
    alone, and checks their exit: for a test of start-up, exit or resident memory, or one that leaves a mess.
    A body that names `max_memory` gets them too, since that limit counts what is already resident.
    `slow` has more settings, which only `make test-all` runs.
    """

    def decorate(body):
        long_ones = [pytest.param(setting, marks=pytest.mark.slow) for setting in slow]

        @pytest.mark.parametrize("setting", [*settings, *long_ones], ids=_name_of)
        def test(setting, tmp_path):
            __tracebackhide__ = True
            if needs_data:
                data("")
            ranks, network = setting if isinstance(setting, tuple) else (setting, None)
            task = Task("body", (body.__code__.co_filename, body.__name__), str(tmp_path), tuning, timeout)
            limits_memory = "max_memory" in inspect.getsource(body)
            with borrowed(Launch.of(ranks, network, env), fresh or limits_memory) as pool:
                done = pool.run(task)
                check_status(done, 0)
            print(done.stdout, end="")

        test.body = body
        test.settings = (*settings, *slow)
        test.__doc__ = body.__doc__
        return test

    return decorate


def _name_of(setting):
    return "-".join(map(str, setting)) if isinstance(setting, tuple) else str(setting)


def contigo(*arguments, ranks=None, fresh=False, **options):
    """Run the command, with the options of `run`, and return its status and output.

    Pooled ranks call `contigo.cli.main`, unless the test may be about the process: with `fresh=True`, `env`,
    `input` or a stream of its own, or with arguments such as `-n`.
    """
    __tracebackhide__ = True
    words = tuple(map(str, arguments))
    if fresh or _needs_own_process(words) or not options.keys() <= _POOLED_OPTIONS:
        return run([*CONTIGO, *words], ranks, **options)
    return _on_a_pool(words, ranks, **options)


def _needs_own_process(words):
    parts = [part for word in words for part in word.split("=")]
    return any(part in _OWN_PROCESS_WORDS or part.startswith(_OWN_PROCESS_PATHS) for part in parts)


def _on_a_pool(words, ranks, status=0, tuning="", network=None, cwd=".", timeout=TIMEOUT):
    __tracebackhide__ = True
    task = Task("command", words, os.path.abspath(cwd), tuning, timeout)
    with borrowed(Launch.of(ranks, network)) as pool:
        done = pool.run(task)
        check_status(done, status)
    return done


def errors_in(text):
    return [line for line in text.splitlines() if line.startswith("contigo: error")]
