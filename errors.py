"""The errors that contigo raises on purpose. A collective call raises the same one on every rank."""

import threading

__all__ = ["ContigoError", "InputError", "UsageError"]

interruption = threading.Event()  # set by a signal handler; a rank's next poll raises KeyboardInterrupt


class ContigoError(Exception):
    """A run that cannot go on. The message says why, in one line."""


class InputError(ContigoError):
    """A missing, malformed or damaged file. The message names the file, the place and the cause."""


class UsageError(ContigoError, ValueError):
    """Options or arguments that make no sense, alone or together."""
