"""The backends by name. A name with a colon is a variant."""

from functools import partial

from ...errors import UsageError
from . import doubling, mep, paragraph, sort, walk
from .components import VARIANTS
from .lists import Backend

BACKENDS: dict[str, Backend] = {
    "walk": walk.walk,
    "doubling": doubling.doubling,
    "mep": mep.mep,
    "mep:gather": partial(mep.mep, gather=True),
    "mep:ends": partial(mep.mep, gather=False),
    "paragraph": paragraph.paragraph,
    "sort": sort.sort,
    **{f"sort:{variant}": partial(sort.sort, variant=variant) for variant in VARIANTS},
}


def resolve(backend: str | Backend) -> Backend:
    """A backend from its name, or `walk:N` for N walkers on each rank, or the user's own function."""
    if callable(backend):
        return backend
    name, _, walkers = str(backend).partition(":")
    if name == "walk" and walkers.isdecimal() and 0 < int(walkers) <= 1 << 20:
        return partial(walk.walk, walkers=int(walkers))
    if backend not in BACKENDS:
        raise UsageError(f"there is no backend {backend!r}: choose from {', '.join(BACKENDS)}, or walk:WALKERS")
    return BACKENDS[backend]
