"""K-mer table in, sequences out; and the algorithms behind that, on plain integers."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

if TYPE_CHECKING:
    from .graph import Graph
    from .lists import Lists, Ranking
    from .plain import connected_components, rank_lists

__all__ = ["Graph", "Lists", "Ranking", "connected_components", "rank_lists"]

__getattr__ = lazy_names(
    __name__,
    {
        "Graph": ".graph",
        "Lists": ".lists",
        "Ranking": ".lists",
        "connected_components": ".plain",
        "rank_lists": ".plain",
    },
)
