"""Compile the filter and its models now, so that a robot needs no compiler.

Copy the folder to a robot of the same architecture and with the same version of rspkf_ros, and
name it there in RSPKF_CACHE. The node takes the fastest code in it that its processor can run.
Run this again after a change to a model's sensors, equations or numbers.

Example: rspkf cache model.yaml -o compiled
"""

import argparse
import itertools
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.engine.warm_up import fill_cache, is_cold
from rspkf_ros.jit import libraries, toolchain
from rspkf_ros.jit.cache import cache_folder, chosen_folder
from rspkf_ros.jit.processors import CHOICE, GENERIC, NATIVE, PORTABLE
from rspkf_ros.jit.programs import store_programs
from rspkf_ros.model.model import Model, load_model
from rspkf_ros.parameters.parameter_file import NODE_NAME

_MOST_VARIANTS = 64  # Of one model. Each takes up to a second.
_log = logging.getLogger("rspkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "models", metavar="MODEL", type=Path, nargs="*", help="parameter files, a model each"
    )
    parser.add_argument(
        "--node", default=NODE_NAME, help="whose section of the file to use (default: %(default)s)"
    )
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", type=Path, help="to add to, instead of the usual cache"
    )
    parser.add_argument(
        "--cpu",
        nargs="+",
        choices=[*PORTABLE, NATIVE],
        default=[GENERIC],
        help="generic (the default) runs on every processor of this architecture, and native is "
        "this machine's own",
    )


def run(args: argparse.Namespace) -> None:
    if not toolchain.installed():
        raise RspkfError(f"This compiles, but {toolchain.absence()}. Run: {toolchain.INSTALL}")
    libraries.linker()
    models = [model for path in args.models for model in _variants(load_model(path, args.node))]
    with _environment("RSPKF_CACHE", str(args.output or chosen_folder())):
        folder = _open_folder()
        for cpu in dict.fromkeys(args.cpu):
            print(f"Compiling for {cpu}.", flush=True)
            with _environment(CHOICE, cpu):
                fill_cache()
                if is_cold() or not all(store_programs(model.programs) for model in models):
                    raise RspkfError(f"The code for {cpu} is not in {folder}. See above for why.")
    print(f"The code is in {folder}.")
    if not models:
        print("Name a model too, if the node is to start where Numba is not installed.")


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    """The processes that compile inherit it."""
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})
        cache_folder.cache_clear()


def _open_folder() -> Path:
    folder = chosen_folder()
    is_new = not folder.exists()
    cache_folder.cache_clear()
    if cache_folder() != folder:
        raise RspkfError(f"Cannot keep code in {folder}. Set RSPKF_CACHE to a folder of yours.")
    if is_new:
        folder.chmod(0o755)  # The robot may run as another user.
    return folder


def _variants(model: Model) -> Iterator[Model]:
    """It, and what the node makes of it when topics turn out to have a kind's other types."""
    if model.settings["plugin"]:
        _log.warning("%s has a plugin, which Numba compiles at each start.", model.document.path)
        return
    choices = _type_changes(model.open_types)
    for changes in itertools.islice(choices, _MOST_VARIANTS):
        with suppress(RspkfError):  # The node would refuse that type as well.
            yield model.changed(changes)
    if next(choices, None):
        _log.warning(
            "%s leaves so many types open that only %d combinations are compiled. Set 'type' for "
            "each of %s.",
            model.document.path,
            _MOST_VARIANTS,
            ", ".join(model.open_types),
        )


def _type_changes(open_types: dict[str, list[str]]) -> Iterator[dict[str, str]]:
    """The fewest changes first."""
    for count in range(len(open_types) + 1):
        for names in itertools.combinations(open_types, count):
            for types in itertools.product(*(open_types[name] for name in names)):
                yield {f"sensors.{n}.type": type_ for n, type_ in zip(names, types, strict=True)}
