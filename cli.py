"""The `contigo` command: parses, calls one function, prints."""

import gc
import os
import sys
import traceback
from typing import NoReturn

from .commands import console, launch, run, signals
from .commands.parser import parse
from .errors import ContigoError, UsageError

__all__ = ["main"]

DONE, FAILED, BAD_USAGE, INTERRUPTED = 0, 1, 2, 130


def main() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no BLAS is used, and its threads are slow to start
    gc.set_threshold(50_000)  # imports make many objects, and arrays make no cycles
    launch.keep_freed_memory()
    command, options = parse(sys.argv[1:])
    signals.watch(INTERRUPTED)
    try:
        launch.start_ranks(options.pop("n", None))
        if "server" not in options:
            launch.start_mpi()
        with console.reporting(options.pop("quiet", False)) as display:
            run.COMMANDS[command](options, display)
        status = DONE
    except KeyboardInterrupt:
        status = _fail(INTERRUPTED, "interrupted")
    except UsageError as error:
        status = _fail(BAD_USAGE, str(error))
    except ContigoError as error:
        status = _fail(FAILED, str(error))
    except MemoryError:
        status = _fail(FAILED, "out of memory: set --max-memory below what is free, or use more nodes")
    except Exception as error:
        if os.environ.get("CONTIGO_TRACEBACK"):
            traceback.print_exc()
        status = _fail(FAILED, f"{type(error).__name__}: {error} (CONTIGO_TRACEBACK=1 shows where)")
    launch.leave(status)


def _fail(status: int, message: str) -> int:
    console.say(f"error: {message}" if status != INTERRUPTED else message)
    return status
