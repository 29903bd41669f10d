"""Distributed containers on MPI one-sided windows. Nothing here knows of DNA."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

if TYPE_CHECKING:
    from .hashmap import HashMap
    from .multimap import MultiMap
    from .sortedmap import SortedMap

__all__ = ["HashMap", "MultiMap", "SortedMap"]

__getattr__ = lazy_names(__name__, {"HashMap": ".hashmap", "MultiMap": ".multimap", "SortedMap": ".sortedmap"})
