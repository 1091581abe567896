"""Collect what the files of a folder declare, so that adding a file is all that it takes."""

import importlib
import pkgutil
from typing import Any


def collect(package: str, name: str) -> dict[str, Any]:
    """The value called `name` in each module of a package, by the module's name."""
    modules = pkgutil.iter_modules(importlib.import_module(package).__path__)
    return {
        module.name: getattr(importlib.import_module(f"{package}.{module.name}"), name)
        for module in modules
    }
