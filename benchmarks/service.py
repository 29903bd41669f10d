"""Throughput, latency and idle cost of `contigo serve` on loopback: `service.py FOLDER`."""

import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import inputs
import numpy as np
import pyarrow as pa
from measure import CONTIGO, mpiexec, print_table, use_two_cores

from contigo.client import Client

SECONDS = 3.0


def latencies(address: str, batch: int) -> list[float]:
    with Client(address) as client:
        letters = np.random.default_rng().choice(np.frombuffer(b"ACGT", np.uint8), (batch, client.k))
        kmers, moments = pa.array([row.tobytes().decode() for row in letters]), [time.perf_counter()]
        while moments[-1] - moments[0] < SECONDS:
            client.count(kmers)
            moments.append(time.perf_counter())
    return np.diff(moments).tolist()


def cpu_seconds(process: int) -> float:
    """Of a process and all below it."""
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return own + sum(cpu_seconds(int(child)) for child in children)


def main() -> None:
    use_two_cores()
    table = Path(sys.argv[1], "served.parquet")
    subprocess.run([CONTIGO, "count", *inputs.e_coli(table.parent), "--quiet", "-n", "2", "-o", table], check=True)
    with subprocess.Popen(
        [*mpiexec(2), CONTIGO, "serve", table, "--port", "0"], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            address, rows = re.findall(r"grpc\S+", server.stderr.readline())[0], []
            for batch, clients in ((1, 1), (1, 8), (50_000, 1), (50_000, 8)):
                each = list(ThreadPoolExecutor(clients).map(latencies, [address] * clients, [batch] * clients))
                rate = sum(batch * len(own) / sum(own) for own in each)
                delays = np.percentile(np.concatenate(each), [50, 99]) * 1e3
                rows.append([f"{batch:,}", str(clients), f"{rate:,.0f}", *(f"{delay:.1f}" for delay in delays)])
            print_table(["K-mers a request", "Clients", "K-mers a second", "Median ms", "99th percentile"], rows)
            before = cpu_seconds(server.pid)
            time.sleep(SECONDS)
            print(f"Idle, the two ranks use {(cpu_seconds(server.pid) - before) / SECONDS:.1%} of one core.\n")
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
