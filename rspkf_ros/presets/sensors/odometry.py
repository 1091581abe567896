"""A twist and a pose in one message. The twist is fused, unless the user chooses the pose."""

from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind
from rspkf_ros.presets.measurements.message_forms import ODOMETRY
from rspkf_ros.presets.sensors import pose, twist
from rspkf_ros.presets.symbols import ANGULAR, ATTITUDE, LINEAR, POSITION


def _choose(draft: Draft) -> None:
    rates = LINEAR if draft.robot.driver else (*LINEAR, "vyaw")
    usual = rates if draft.is_absolute else POSITION + ATTITUDE
    twist.choose_twist(draft, POSITION + ATTITUDE + LINEAR + ANGULAR, usual)
    draft.in_map = False  # Its pose drifts, but does not jump.


def _write(draft: Draft) -> None:
    if draft.used(POSITION + ATTITUDE):
        pose.write_pose(draft)
    if draft.used(LINEAR + ANGULAR):
        twist.write_twist(draft)


_FIELDS = pose.KIND.types[ODOMETRY] | twist.KIND.types[ODOMETRY]

KIND = Kind(
    {ODOMETRY: _FIELDS | {"coupling": ["pose.covariance[1]"]}},
    _choose,
    _write,
    {**pose.KIND.options, **twist.KIND.options},
)
