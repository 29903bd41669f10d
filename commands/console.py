"""What the user sees on standard error, from one rank: messages, progress, and the closing summary."""

import logging
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .launch import is_first

_LAUNCHERS = re.compile(r"hydra_pmi_proxy|mpiexec|mpirun|[op]rte(run|d)?\b")
_LINE_SECONDS = 30  # between two lines about one stage, in a log


def say(message: str) -> None:
    if is_first():
        with suppress(OSError):
            sys.stderr.write(f"contigo: {message}\n")
            sys.stderr.flush()


def on_terminal() -> bool:
    """A launcher puts a pipe between a rank and the terminal, so ask where the launcher's own messages go."""
    process, writer = os.getppid(), None
    with suppress(OSError):
        while _LAUNCHERS.match(Path(f"/proc/{process}/comm").read_text()):
            writer, process = (process, int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1]))
        if writer:
            return os.readlink(f"/proc/{writer}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return sys.stderr.isatty()


class Display(logging.Handler):
    """A progress bar on a terminal, and plain lines anywhere else."""

    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self.quiet, self._terminal = quiet, on_terminal()
        self._bar: Any = None
        self._stages: set[str] = set()
        self._began = self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.clear()
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def progress(self, stage: str, share: float) -> None:
        if self.quiet or not stage:
            return
        now, is_new = time.monotonic(), stage not in self._stages
        self._stages.add(stage)
        if self._terminal:
            self._draw(stage, share)
        elif is_new or now - self._last_line >= _LINE_SECONDS:
            say(f"[{now - self._began:6.1f} s] {stage}" + ("" if is_new else f" {share:.0%}"))
            self._last_line = now

    def _draw(self, stage: str, share: float) -> None:
        from tqdm import tqdm

        if self._bar is None or self._bar.desc != stage:
            self.clear()
            layout = "{desc:>10} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=1.0, desc=stage, leave=False, ncols=72, nrows=2, miniters=0, bar_format=layout)
        self._bar.update(share - self._bar.n)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def summary(self, report: dict[str, Any]) -> None:
        self.clear()
        if not self.quiet:
            for line in _summary(report):
                say(line)


@contextmanager
def reporting(quiet: bool) -> Iterator[Display]:
    display, logger = Display(quiet), logging.getLogger("contigo")
    logger.setLevel(logging.INFO)
    logger.addHandler(display)
    try:
        yield display
    finally:
        display.clear()


def _summary(report: dict[str, Any]) -> Iterator[str]:
    results = report["results"]
    if "reads" in results:
        yield "{reads:,} reads, {bases:,} bases".format(**results)
    if "kmers" in results:
        solid = "{solid_kmers:,} solid (count {min_count} or more)".format(**results)
        yield "{kmers:,} {k}-mers, {distinct_kmers:,} distinct, ".format(**results) + solid
    elif "solid_kmers" in results:
        yield "{solid_kmers:,} {k}-mers".format(**results)
    if "cleaning" in results:
        passes = results["cleaning"]
        removed = (
            f"{sum(step[kind] for step in passes):,} {kind.replace('_', ' ')}"
            for kind in ("tips", "bubbles", "weak_links")
        )
        yield f"removed {', '.join(removed)} in {len(passes)} passes"
    if "n50" in results:
        yield "{sequences:,} {0}, {total_length:,} bases, N50 {n50:,}, longest {longest:,}".format(
            report["command"], **results
        )
    if "components" in results:
        yield "{components:,} components, the largest with {largest_component:,} reads".format(**results)
        yield "components by size: " + ", ".join(
            f"{count:,} of {size}" for size, count in results["components_by_size"].items()
        )
    stages = ", ".join(f"{name} {stage['seconds']:.2f}" for name, stage in report["stages"].items())
    ranks = f"{report['ranks']} rank{'s' * (report['ranks'] > 1)}"
    yield f"{report['seconds']:.2f} s on {ranks}, {report['peak_memory_bytes'] / 1e6:,.0f} MB ({stages})"
