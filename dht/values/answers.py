"""Answers for a batch of keys, some of which no table could hold and so were never looked for."""

from typing import TypeVar

import numpy as np

from ..local.native import Array
from ..local.routing import Ragged, offsets_of
from .columns import Column

Answers = TypeVar("Answers", Array, Column)


def spread(answers: Answers, mask: Array | None) -> Answers:
    """The answers for the keys that a mask chose, with zeros or empty strings for the others."""
    if mask is None:
        return answers
    if isinstance(answers, Ragged):
        return Ragged(answers.data, offsets_of(spread(answers.lengths, mask)))
    result = np.zeros((len(mask), *answers.shape[1:]), answers.dtype)
    result[mask] = answers
    return result
