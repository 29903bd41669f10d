"""The results of a comparison as a table, and as one HTML page that needs no other file."""

import base64
from html import escape
from io import BytesIO
from statistics import median
from typing import Any

import numpy as np

Run = dict[str, Any]

_ATOMICS = ("fetch_add", "compare_swap", "swap", "load")
_BAND = 0.8  # the share of a backend's row that its bars fill
_MOST_LABELLED_RANKS = 4  # with more, a number does not fit in a cell of the traffic matrix

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2rem auto; max-width: 72rem; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13px }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
th:nth-child(-n+3), td:nth-child(-n+3) { text-align: left }
img { max-width: 100% } .wide { overflow-x: auto } p { overflow-wrap: anywhere }
"""


def medians(runs: list[Run]) -> list[Run]:
    """One run for each setting: its first repeat, with the median time and all the times."""
    settings: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        settings.setdefault((run["ranks"], run["placement"], run["backend"]), []).append(run)
    result = []
    for repeats in settings.values():
        times = [run["seconds"] for run in repeats]
        result.append({**repeats[0], "seconds": median(times), "times": times})
    return result


def table(runs: list[Run]) -> list[list[str]]:
    """A row of headings, and a row for each setting."""
    rows = [
        {
            "ranks": str(run["ranks"]),
            "placement": run["placement"],
            "backend": run["backend"],
            "nodes": f"{run['nodes']:,}",
            "seconds": f"{run['seconds']:.3f}",
            "rounds": str(run["rounds"]),
            "puts": f"{run['put']:,}",
            "gets": f"{run['get']:,}",
            "lookups": f"{run['lookups']:,}",
            "atomics": f"{sum(run[kind] for kind in _ATOMICS):,}",
            "collectives": f"{run['collective']:,}",
            "MB moved": f"{run['bytes'] / 1e6:.1f}",
            "conflicts": f"{run['conflicts']:,}",
            "imbalance": f"{run['imbalance']:.2f}",
            "MB memory": f"{run['memory_bytes'] / 1e6:.0f}",
        }
        for run in medians(runs)
    ]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def render(runs: list[Run], subject: str) -> str:
    headings, *rows = table(runs)
    cells = "\n".join(_row("td", row) for row in rows)
    settings = medians(runs)
    most_ranks = max(run["ranks"] for run in settings)
    widest = [run for run in settings if run["ranks"] == most_ranks]
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>contigo compare</title><style>{_STYLE}</style></head><body>
<h1>Traversal backends on one graph</h1>
<p>{escape(subject)}. All {len(runs)} runs gave the same chains.</p>
<h2>Time</h2>
<p>The backend alone, on the slowest rank. Bars are medians, and dots are the repeats. On one rank the local merge
leaves a backend nothing to do.</p>
{_times(settings)}
<h2>Active nodes by round</h2>
<p>On {most_ranks} rank(s). The walk has no rounds: it shows seeds and walkers left at each step.</p>
{_activity(widest)}
<h2>Traffic from rank to rank</h2>
<p>Megabytes that each origin (row) moved to or from each target's windows (column).</p>
{_traffic(widest)}
<h2>All figures</h2>
<p>Counts are sums over the ranks. One get fetches a whole batch from one rank; lookups are the k-mers that
walk:table looked up in the table. Imbalance is the busiest rank's messages and claims over the mean.</p>
<div class="wide"><table>{_row("th", headings)}
{cells}</table></div>
</body></html>
"""


def _row(tag: str, cells: list[str]) -> str:
    inside = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{inside}</tr>"


def _panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _image(figure: Any, description: str) -> str:
    svg = BytesIO()
    figure.savefig(svg, format="svg")
    encoded = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{encoded}">'


def _by(runs: list[Run], key: str) -> dict[Any, list[Run]]:
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(run[key], []).append(run)
    return groups


def _times(settings: list[Run]) -> str:
    placements = _by(settings, "placement")
    backends = list(_by(settings, "backend"))
    bars = len(_by(settings, "ranks"))  # for each backend
    thickness = _BAND / bars
    figure, axes = _panels(1, len(placements), width=5.5, height=1 + 0.16 * len(backends) * (bars + 1))
    for panel, (placement, runs) in zip(axes[0], placements.items(), strict=True):
        for bar, (ranks, own) in enumerate(_by(runs, "ranks").items()):
            places = np.arange(len(own)) + (bar - (bars - 1) / 2) * thickness
            panel.barh(places, [run["seconds"] for run in own], thickness, label=f"{ranks} rank(s)")
            for place, run in zip(places, own, strict=True):
                panel.plot(run["times"], [place] * len(run["times"]), "k.", markersize=3)
        panel.set_yticks(range(len(backends)), backends)
        panel.set(title=f"{placement} placement", xlabel="seconds", ylim=(len(backends) - 0.5, -0.5))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=bars, frameon=False)
    return _image(figure, "time by backend")


def _activity(settings: list[Run]) -> str:
    placements = _by(settings, "placement")
    figure, axes = _panels(1, len(placements), width=5.5, height=3.6)
    for panel, (placement, runs) in zip(axes[0], placements.items(), strict=True):
        for run in runs:
            panel.plot(np.arange(run["rounds"]) + 1, run["active_nodes"], ".-", markersize=3, label=run["backend"])
        panel.set_yscale("symlog", linthresh=1)
        panel.set_xscale("symlog", linthresh=1)
        panel.set(title=f"{placement} placement", xlabel="round", ylabel="active nodes", ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return _image(figure, "active nodes by round")


def _traffic(settings: list[Run]) -> str:
    placements = _by(settings, "placement")
    figure, axes = _panels(len(placements), len(_by(settings, "backend")), width=1.6, height=1.9)
    for row, (placement, runs) in zip(axes, placements.items(), strict=True):
        greatest = max(np.max(run["traffic"]) for run in runs) / 1e6 or 1
        for panel, run in zip(row, runs, strict=True):
            megabytes = np.array(run["traffic"]) / 1e6
            image = panel.imshow(megabytes, vmin=0, vmax=greatest, cmap="Blues")
            panel.set_title(run["backend"], fontsize=9)
            panel.set(xticks=[], yticks=[])
            if len(megabytes) <= _MOST_LABELLED_RANKS:
                _label_cells(panel, megabytes, greatest)
        row[0].set_ylabel(placement)
        figure.colorbar(image, ax=row, shrink=0.7)
    return _image(figure, "traffic from rank to rank")


def _label_cells(panel: Any, megabytes: Any, greatest: float) -> None:
    for (origin, target), value in np.ndenumerate(megabytes):
        colour = "white" if value > greatest / 2 else "black"
        panel.text(target, origin, f"{value:.1f}", ha="center", va="center", fontsize=7, color=colour)
