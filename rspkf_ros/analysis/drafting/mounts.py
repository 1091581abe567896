"""The robot's frames, and where each sensor sits."""

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros.analysis.drafting.plan import Entry, Plan
from rspkf_ros.analysis.drafting.signals import Signal
from rspkf_ros.bags.playback import find_tf, read_static
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.inputs.frames import Frames
from rspkf_ros.messages.decoder import DecodeError

_BASES = ("base_link", "base_footprint")
_SQUARE = 0.96  # The cosine of the tilt within which a sensor is taken to sit square: 16 degrees.
_TF_MESSAGES = 500


def body_frame(signal: Signal) -> str:
    """The frame that moves with the sensor, if its messages name one."""
    if signal.is_odometry:
        return signal.child_frame
    return "" if signal.is_in_a_frame else signal.frame


class BaseFrame:
    """The base and its transforms."""

    def __init__(self, bag: Bag, plan: Plan) -> None:
        self.frames = Frames()
        read_static(self.frames, bag)
        if moving := find_tf(bag, "tf"):
            self.frames.bind(bag.schema, bag.ros1)
            for _, (_, _, raw) in zip(range(_TF_MESSAGES), bag.messages([moving]), strict=False):
                try:
                    self.frames.add_message(raw, static=False)
                except DecodeError:
                    continue
        named = [frame for signal, _ in plan.used() if (frame := body_frame(signal))]
        driven = [s.child_frame for s, _ in plan.used() if "base" in s.child_frame]
        roots = [self.frames.static_root(frame, "odom") for frame in named]
        bases = [frame for frame in (*roots, *named) if frame.rpartition("/")[2] in _BASES]
        self.name = (*driven, *bases, _BASES[0])[0]

    def is_placed(self, frame: str) -> bool:
        """Whether /tf_static ties this frame to the base."""
        return not frame or self.frames.look_up(self.name, frame) is not None

    def is_foreign(self, frame: str) -> bool:
        """Whether it belongs to another robot, by its prefix."""
        own, its = (name.rpartition("/")[0] for name in (self.name, frame))
        return bool(own and its and own != its and not self.is_placed(frame))

    def is_carried_by(self, frame: str) -> bool:
        """Whether the bag's /tf already moves the base in this frame."""
        return not self.is_placed(frame) and bool(self.frames.look_up(frame, self.name, 0))

    def rotation(self, signal: Signal, entry: Entry) -> Rotation:
        """From the sensor's axes to the base's."""
        if "mount" in entry.values:
            return Rotation.from_euler("xyz", entry.values["mount"][3:])
        pose = self.frames.look_up(self.name, body_frame(signal))
        return Rotation.from_quat(pose[3:]) if pose else Rotation.identity()

    def place(self, signal: Signal, entry: Entry, plan: Plan) -> None:
        """Give a mount to a sensor that has none in the bag."""
        frame = body_frame(signal)
        if self.is_placed(frame):
            return
        twins = (e for s, e in plan.sensors if body_frame(s) == frame and "mount" in e.values)
        if twin := next(twins, None):
            entry.set("mount", twin.values["mount"], f"The same frame as {twin.name}.")
            return
        roll, pitch = _tilt(signal) if signal.has("force") else (0.0, 0.0)
        found = "Its tilt is from gravity; the rest is a guess." if roll or pitch else "A guess."
        mount = [0.0, 0.0, 0.0, roll, pitch, 0.0]
        entry.set("mount", mount, f"x y z roll pitch yaw. {found}")
        plan.unknowns.append(
            f"Where {frame} sits on {self.name}: /tf_static does not say. Measure it, and set "
            f"sensors.{entry.name}.mount."
        )


def _tilt(signal: Signal) -> tuple[float, float]:
    """Roll and pitch of a mount that brings the usual force upright."""
    up = np.nanmedian(signal["force"], axis=0)
    if not np.linalg.norm(up) > 0.5 * np.nanmedian(np.linalg.norm(signal["force"], axis=1)):
        return 0.0, 0.0
    up /= np.linalg.norm(up)
    if np.abs(up).max() > _SQUARE:
        up = np.where(np.abs(up) > _SQUARE, np.sign(up), 0.0)
    roll, pitch = np.arctan2(up[1], up[2]), np.arctan2(-up[0], np.hypot(*up[1:]))
    return round(float(roll), 4) + 0.0, round(float(pitch), 4) + 0.0
