"""Tell what rspkf wrote from what it did not.

A file or a bag is known by its content, which survives a copy and a checkout. Any other folder
holds a list of its files.
"""

import json
import os
import re
import zipfile
from pathlib import Path

import yaml

MANIFEST = ".rspkf"
METADATA = "metadata.yaml"

_HEAD_BYTES = 1 << 22  # More than a model file may hold.
_SHORTEST_DECIMAL = rb"-?\d+(\.0|(\.\d*[1-9])?e[-+]?\d+|\.\d*[1-9])"
_TUM_LINE = rb"-?\d+\.\d{9}( %s){7}\n" % _SHORTEST_DECIMAL
_OPENINGS = {
    "nothing to lose": rb"\Z",
    "estimates": rb"t,.*,source,status,nis,theta\n",
    "trajectory": rb"(%s){1000}|(%s)+\Z" % (_TUM_LINE, _TUM_LINE),
    "page": rb"<!DOCTYPE html>\n(.*\n){4}  content=\"default-src 'none'; img-src data:; style-src",
    "scores": rb'\{\n  "model": .*\n  "bag": .*\n  "truth": ',
    "replay's report": rb'\{\n  "passed": .*\n  "sent": .*\n  "lost": ',
    "replay's JUnit": rb'<\?xml .*\n<testsuites>\n  <testsuite .*name="rspkf_ros\.replay"',
    "replay's estimates": rb"bag,t,.*\n(\Z|\d+,-?\d+\.\d{9},)",
}
_MODEL_NOTE = rb"(?m)^# ([\w ]+ by 'rspkf (init|tune)' |Converted from robot_localization\.$)"
_ARRAYS = {"states.npy", "measurements.npy", "attack.npy"}

_STATE_TOPICS = {"/rspkf/state", "/rspkf/covariance"}
ESTIMATE_TOPICS = _STATE_TOPICS | {"/tf"}
ESTIMATE_TOPICS |= {f"/{name}/filtered" for name in ("odometry", "gps", "accel", "imu")}

_ATTACK = r"model\.yaml|attack\.json|sample_\d+/(metadata\.yaml|sample_\d+\.(mcap|db3))"
_UNLISTED = {
    "demo.png": rf"demo\.png|(attack|nominal)/(\.rspkf|{_ATTACK})|ros_log/python.*\.log"
    r"|(robust|standard|adaptive|fixed)(\.yaml|\.json|\.xml|_filter\.log|_replay\.log)",
    "attack.json": _ATTACK,
    "results.json": r"results\.json|tables\.md|(errors|acceptance|sample_counts)\.png",
}
"""Early releases left the manifest empty. What their folders hold, by a file that each kind has."""


def is_own_model(file: Path) -> bool:
    """Whether `init`, `tune` or `import` wrote this file. The user may have edited it since."""
    return bool(re.search(_MODEL_NOTE, _head(file)))


def is_own_file(file: Path) -> bool:
    """Whether this is an ordinary file that a command wrote, or an empty one."""
    if not file.is_file() or file.is_symlink():
        return False
    head = _head(file)
    if any(re.match(opening, head) for opening in _OPENINGS.values()) or is_own_model(file):
        return True
    try:
        with zipfile.ZipFile(file) as archive:
            return set(archive.namelist()) >= _ARRAYS
    except zipfile.BadZipFile:
        return False


def own_files(path: Path) -> list[Path]:
    """The files that rspkf wrote at `path`, without any that were added since."""
    if not path.is_dir():
        return [path] if is_own_file(path) else []
    names = _listed(path) if (path / MANIFEST).is_file() else _estimate_bag(path)
    return [path / name for name in files_under(path) if name in names] if names else []


def write_manifest(folder: Path) -> None:
    """List all that a new folder holds, unless it is a bag, which lists itself."""
    if not (folder / METADATA).exists():
        (folder / MANIFEST).write_text(json.dumps(files_under(folder), indent=0) + "\n")


def files_under(folder: Path) -> list[str]:
    """Relative paths, in order. Links are neither followed nor listed."""
    found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(str(file.relative_to(folder)) for file in found if not file.is_symlink())


def _head(file: Path) -> bytes:
    if not file.is_file():
        return b""
    with file.open("rb") as opened:
        return opened.read(_HEAD_BYTES)


def _listed(folder: Path) -> set[str]:
    try:
        return {MANIFEST, *json.loads((folder / MANIFEST).read_bytes())}
    except (ValueError, TypeError):
        pattern = next((p for name, p in _UNLISTED.items() if (folder / name).is_file()), "")
    names = {name for name in files_under(folder) if re.fullmatch(pattern, name)}
    if "model.yaml" in names and (
        plugin := re.search(rb"(?m)^    plugin: ([\w.]+):", _head(folder / "model.yaml"))
    ):
        names.add(plugin[1].decode().replace(".", "/") + ".py")
    return {MANIFEST, *names}


def _estimate_bag(folder: Path) -> set[str]:
    """A recording of the node has the same topics, but also the QoS of their publisher."""
    try:
        about = yaml.safe_load(_head(folder / METADATA))["rosbag2_bagfile_information"]
        topics = [entry["topic_metadata"] for entry in about["topics_with_message_count"]]
        recorded = any(topic["offered_qos_profiles"] for topic in topics)
        if not recorded and _STATE_TOPICS <= {t["name"] for t in topics} <= ESTIMATE_TOPICS:
            return {METADATA, *about["relative_file_paths"]}
    except (yaml.YAMLError, KeyError, TypeError, ValueError, RecursionError):
        pass
    return set()
