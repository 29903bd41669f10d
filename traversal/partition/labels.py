"""The result of `partition`: each read's label, the sizes of the components, and the file of labels."""

from typing import Any

import numpy as np

from ...dht.local import text
from ...dht.local.native import Array
from ...dht.local.routing import slices
from ...dht.rma.numbering import Numbering
from ...dht.store.files import write_in_order
from ...dht.store.paths import PathLike, format_of

_SIZE_CLASSES = [1, 2, *(10**power for power in range(1, 14))]  # each runs up to the next one


class Components:
    """Collective throughout. For each of this rank's reads:

    - `labels` has the smallest read of its component;
    - `sizes` has the size of the component that it labels, or 0.
    """

    def __init__(self, reads: Numbering, labels: Array) -> None:
        self.reads = reads
        self.labels = labels
        distinct, counts = np.unique(labels, return_counts=True)
        arrived = reads.send(np.column_stack([distinct, counts]), distinct)
        self.sizes = np.zeros(len(reads), np.int64)
        np.add.at(self.sizes, arrived[:, 0] - reads.first, arrived[:, 1])

    def summary(self) -> dict[str, Any]:
        team = self.reads.team
        own_by_class = np.diff(np.sort(self.sizes).searchsorted(_SIZE_CLASSES))
        by_class = team.allreduce(own_by_class).tolist()
        return {
            "components": sum(by_class),
            "largest_component": max(team.allgather(int(self.sizes.max(initial=0)))),
            "components_by_size": {_class_name(i): count for i, count in enumerate(by_class) if count},
        }

    def write(self, output: PathLike) -> None:
        if format_of(output) == "parquet":
            self._write_parquet(output)
        else:
            self._write_tsv(output)

    def _write_tsv(self, output: PathLike) -> None:
        team = self.reads.team
        numbers = self.reads.nodes
        runs = slices(len(numbers), team.tuning.batch_rows)
        lines = (text.join(numbers[run], b"\t", self.labels[run], b"\n").data for run in runs)
        size = text.total_digits(numbers) + text.total_digits(self.labels) + len("\t\n") * len(numbers)
        write_in_order(team, output, lines, size)

    def _write_parquet(self, output: PathLike) -> None:
        import pyarrow as pa

        from ...dht.store.parquet import write_parquet
        from ...dht.values.arrow import to_arrow

        team = self.reads.team
        numbers = self.reads.nodes
        schema = pa.schema([("read", pa.int64()), ("label", pa.int64())])

        def table(run: slice) -> pa.Table:
            return pa.Table.from_arrays([to_arrow(numbers[run]), to_arrow(self.labels[run])], schema=schema)

        groups = ((0, table(run)) for run in slices(len(numbers), team.tuning.batch_rows))
        write_parquet(
            team, output, schema, groups, lambda: {"kind": "partition"}, compression="zstd", use_dictionary=["label"]
        )


def _class_name(number: int) -> str:
    least = _SIZE_CLASSES[number]
    most = _SIZE_CLASSES[number + 1] - 1
    return str(least) if least == most else f"{least}-{most}"
