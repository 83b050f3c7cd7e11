"""Importing torch and Lightning in less time."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def import_for_good(name: str) -> ModuleType:
    """Import a module whose objects will last as long as the process, and hide them from the garbage collector.

    It would walk them again and again: while they are made, during a fit, and once more at the exit.
    """
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
