"""The errors that contigo raises on purpose. A collective call raises the same one on every rank."""

import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

__all__ = ["ContigoError", "InputError", "TableFull", "UsageError"]

interruption = threading.Event()  # set by a signal handler; a rank's next poll raises KeyboardInterrupt


class ContigoError(Exception):
    """A run that cannot go on. The message says why, in one line."""


class InputError(ContigoError):
    """A missing, malformed or damaged file. The message names the file, the place and the cause."""


class UsageError(ContigoError, ValueError):
    """Options or arguments that make no sense, alone or together."""


class TableFull(ContigoError):
    """A one-sided write found no room. `stored` has a boolean for each entry: whether it went in."""

    def __init__(self, message: str, stored: "NDArray[np.bool_]") -> None:
        super().__init__(message)
        self.stored = stored

    def __reduce__(self) -> tuple[object, ...]:
        """It is pickled on its way to the other ranks, if it ends a `with` block."""
        return type(self), (str(self), self.stored)
