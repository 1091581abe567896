"""Read text as people save it, and write outputs whole or not at all."""

import codecs
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from rspkf_ros.errors import RspkfError
from rspkf_ros.own_outputs import files_under, is_own_file, is_own_model, own_files, write_manifest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, and unify line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise RspkfError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > max_bytes:
        raise RspkfError(f"{path} is over the limit of {max_bytes:,} bytes. Is it the right file?")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise RspkfError(
            f"{path}:{line}: this line is not valid Unicode text. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_output(path: Path, force: bool, *inputs: Path) -> None:
    """Refuse an output that would destroy something, before any long work starts.

    Only what rspkf wrote may be replaced, and never one of `inputs`, by whatever name.
    """
    if not os.path.lexists(path):
        return
    target = _real(path)
    replaced = own_files(target)
    touched, above = _identities([target, *replaced]), _identities(target.parents)
    for source in (_real(source) for source in inputs if source.exists()):
        parts = [source, *source.parents, *(source.iterdir() if source.is_dir() else ())]
        if touched & _identities(parts) or above & _identities([source]):
            raise RspkfError(f"Writing {path} would destroy the input {source}. Choose another.")
    if target.exists() and not replaced and not (target.is_dir() and not any(target.iterdir())):
        raise _not_ours(path)
    if not force:
        raise RspkfError(f"{path} exists. Choose another name, or pass --force to replace it.")


@contextmanager
def atomic_output(path: Path, force: bool = False) -> Iterator[Path]:
    """Yield a draft path for a file or folder, which takes the place of `path` on success.

    Files that the user added to an earlier folder stay where they are.
    """
    check_output(path, force)
    target = _real(path)
    with _draft_of(target) as draft:
        yield draft
        check_output(path, force)
        if is_own_model(target) and not is_own_model(draft):
            raise RspkfError(f"{path} is a model, and this output is not. Choose another name.")
        if draft.is_file():
            _replace_file(draft, target)
            return
        write_manifest(draft)
        # Signals reach only the main thread, so none can leave the folder half replaced.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_replace_folder, draft, target).result()


def write_whole(path: Path, text: str) -> None:
    """For a file that no command may replace, and that the caller has checked itself."""
    target = _real(path)
    with _draft_of(target) as draft:
        draft.write_text(text, encoding="utf-8")
        _replace_file(draft, target)


def _real(path: Path) -> Path:
    """`Path.resolve` would raise on a loop of links."""
    return Path(os.path.realpath(path))


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """The same for every name of a file, be it a link of either kind or another mount."""
    return {(stat.st_dev, stat.st_ino) for stat in (p.stat() for p in paths if p.exists())}


def _not_ours(path: Path) -> RspkfError:
    return RspkfError(
        f"{path} exists and is no output of rspkf, so not even --force replaces it. "
        "Choose another name, or move it away."
    )


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.mkdtemp(prefix=".rspkf-", dir=path.parent)
    except OSError as error:
        raise RspkfError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    try:
        yield Path(scratch, path.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _replace_file(draft: Path, target: Path) -> None:
    if target.exists() and not target.is_file():
        raise RspkfError(f"{target} is not an ordinary file. Choose another name.")
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(target)


def _replace_folder(draft: Path, target: Path) -> None:
    if not target.is_dir():
        target.unlink(missing_ok=True)
        draft.rename(target)
        return
    old = set(own_files(target))
    for new in draft.rglob("*"):
        place = target / new.relative_to(draft)
        is_output = place in old or (is_own_file(place) and not is_own_model(place))
        fits = place.is_dir() if new.is_dir() else is_output
        if place.is_symlink() or (place.exists() and not fits):
            raise _not_ours(place)
    for file in sorted(old, reverse=True):
        file.unlink()
    for folder in sorted({folder for file in old for folder in file.parents}, reverse=True):
        if target in folder.parents and not any(folder.iterdir()):
            folder.rmdir()
    for name in files_under(draft):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(draft / name, target / name)
