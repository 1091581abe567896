"""Topics that hold the poses of markers, `/tf` among them."""

import re
from collections.abc import Collection
from itertools import islice

import numpy as np

from rspkf_ros.analysis.drafting.mounts import BaseFrame
from rspkf_ros.analysis.drafting.plan import Entry, Plan
from rspkf_ros.analysis.drafting.signals import Signal
from rspkf_ros.bags.reader import Bag
from rspkf_ros.messages.decoder import DecodeError, Decoder
from rspkf_ros.messages.schema import find_field, has_header, parse_path
from rspkf_ros.presets.sensors.marker import FORMS

_LIKE_A_MARKER = re.compile(r"(^|[^a-z])(tag|apriltag|marker|aruco|fiducial).*\d", re.IGNORECASE)
_MOST_MESSAGES = 200_000
_OPTICAL = [0.0, 0.0, 0.0, -1.5708, 0.0, -1.5708]


def read_sightings(bag: Bag, topic: str, known: Collection[str]) -> Signal:
    """A row for each sighting. On tf, those are of the `known` markers, or of the like."""
    type_ = bag.topics[topic].type
    (ids, poses), is_tf = FORMS[type_], not has_header(bag.schema, type_)
    each = parse_path(poses.partition("[")[0])
    place = [f"{poses}.{'translation' if is_tf else 'position'}.{axis}" for axis in "xyz"]
    frame = f"{each[0]}[index].header.frame_id" if is_tf else "header.frame_id"
    shared = [] if is_tf else [parse_path(frame)]
    paths = [parse_path(text, True) for text in (ids, *place, *[frame] * is_tf)]
    for path in (*shared, *paths):  # A bag may define a type in a way of its own.
        find_field(bag.schema, type_, path)
    decoder, rows = Decoder(bag.schema, type_, shared, each, paths, bag.ros1), []
    for _, arrival, raw in islice(bag.messages([topic]), _MOST_MESSAGES):
        try:
            found = [
                v.decode(errors="replace").lstrip("/") if isinstance(v, bytes) else v
                for v in decoder(raw)[0]
            ]
        except DecodeError:
            continue
        for first in range(len(shared), len(found), len(paths)):
            name, x, y, z, camera = (*found[first : first + len(paths)], found[0])[:5]
            if not is_tf or name in known or _LIKE_A_MARKER.search(name):
                rows.append(((arrival - bag.start) / 1e9, (x, y, z), camera, str(name)))
    if len({row[0] for row in rows}) < 3:
        raise LookupError("it holds no markers." * (not is_tf))
    seconds, places, cameras, names = zip(*rows, strict=True)
    quantities = {"markers": np.array(places)}
    signal = Signal(topic, type_, "marker", np.array(seconds), True, list(cameras), "", quantities)
    signal.labels = sorted(set(names))
    return signal


def choose_markers(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    """They need a table, and the camera's mount."""
    entry.set("markers", "markers", "The table that holds each marker's pose.")
    if signal.topic == "/tf":
        entry.set("topic", "/tf", "Other transforms there are left alone.")
    entry.set("timeout", 30.0, "Many detectors say nothing while they see nothing.")
    if "tables.markers" not in plan.values:
        entry.left_out = "the markers' poses are not known."
        plan.unknowns.append(
            f"The poses of the markers on {signal.topic}: {', '.join(signal.labels[:12])}. Write "
            "them to a CSV file, as id,x,y,z,roll,pitch,yaw, and pass it with --markers."
        )
    elif not base_frame.is_placed(signal.frame):
        base_frame.place(signal, entry, plan)
        if np.argmax(np.nanmedian(signal["markers"], axis=0)) == 2:
            entry.set("mount", _OPTICAL, "x y z roll pitch yaw. A guess: it looks ahead, along z.")
