"""Distributed containers on MPI one-sided windows. Nothing here knows of DNA.

The modules here are the table and the public containers. They may use every folder beside them but `service`.
"""

from typing import TYPE_CHECKING

from .._lazy import lazy_names
from ..errors import TableFull

if TYPE_CHECKING:
    from .hashmap import HashMap
    from .multimap import MultiMap
    from .service.live import Service
    from .sortedmap import SortedMap

__all__ = ["HashMap", "MultiMap", "Service", "SortedMap", "TableFull"]

__getattr__ = lazy_names(
    __name__, {"HashMap": ".hashmap", "MultiMap": ".multimap", "Service": ".service.live", "SortedMap": ".sortedmap"}
)
