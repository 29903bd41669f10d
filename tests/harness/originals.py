"""Undoes on a rank what a test has patched, so that the next test finds the process as it started."""

import builtins
import gc
import logging
import os
import resource
import shutil
import signal
import sys
import time
import warnings
from contextlib import contextmanager
from importlib.machinery import PathFinder, SourceFileLoader

_LIMITS = [getattr(resource, name) for name in dir(resource) if name.startswith("RLIMIT_")]
_MISSING = object()

_namespaces = []  # (a module or a class, its attributes before any test saw it)


def watch_imports():
    """From now on, note the attributes of contigo's modules and classes as soon as they are loaded."""
    for module in (builtins, os, os.path, shutil, sys, time):
        _namespaces.append((module, dict(vars(module))))
    sys.meta_path.insert(0, _NotingFinder)


class _NotingFinder:
    @staticmethod
    def find_spec(name, path, target=None):
        if not name.startswith("contigo."):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _NotingLoader(name, spec.origin)
        return spec


class _NotingLoader(SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        classes = [item for item in vars(module).values() if isinstance(item, type) and item.__module__ == self.name]
        for owner in (module, *classes):
            _namespaces.append((owner, dict(vars(owner))))


@contextmanager
def restored():
    """Afterwards attributes, the environment, limits, signal handlers and logging are as they were."""
    environment = dict(os.environ)
    limits = {kind: resource.getrlimit(kind) for kind in _LIMITS}
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    umask = os.umask(0)
    os.umask(umask)
    with warnings.catch_warnings():
        yield
    _restore_attributes()
    _restore_signals(handlers)
    for kind, limit in limits.items():
        resource.setrlimit(kind, limit)
    os.environ.clear()
    os.environ.update(environment)
    os.umask(umask)
    logger = logging.getLogger("contigo")
    logger.handlers.clear()
    logger.setLevel(logging.NOTSET)
    gc.unfreeze()


def _restore_attributes():
    for owner, originals in _namespaces:
        present = vars(owner)
        for name, original in originals.items():
            if present.get(name, _MISSING) is not original:
                setattr(owner, name, original)
        if isinstance(owner, type):  # a patch of an inherited method is a new attribute
            for name in present.keys() - originals.keys():
                delattr(owner, name)


def _restore_signals(handlers):
    from contigo.errors import interruption

    signal.set_wakeup_fd(-1)
    signal.alarm(0)
    for number, handler in handlers.items():
        if signal.getsignal(number) != handler:
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    interruption.clear()
