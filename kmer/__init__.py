"""Reads in, k-mer table out."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

if TYPE_CHECKING:
    from .indices import CountIndex, PositionIndex

__all__ = ["CountIndex", "PositionIndex"]

__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, ".indices"))
