"""A position and an orientation, as from SLAM, AMCL or motion capture."""

from rspkf_ros.expressions.algebra import quaternion
from rspkf_ros.parameters.declare import BOOLEAN, Setting
from rspkf_ros.parameters.fault_priors import LOCKOUT_TIME
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, members
from rspkf_ros.presets.measurements.message_forms import forms, is_stamped, locate
from rspkf_ros.presets.measurements.poses import POSE_OPTIONS, Seen, add_pose
from rspkf_ros.presets.symbols import ATTITUDE, POSITION

_FORMS = forms("Pose")


def write_pose(draft: Draft) -> None:
    """Measure the pose that the message holds."""
    path, covariance = locate(draft, "pose", _FORMS)
    place = draft.read_vector("seen_position", members(f"{path}.position"))
    parts = draft.read_vector("seen_orientation_parts", members(f"{path}.orientation", "xyzw"))
    turn = draft.define("seen_orientation", quaternion(parts))
    add_pose(draft, Seen(place, turn, covariance, is_stamped(draft.options["type"])))


def _write(draft: Draft) -> None:
    if draft.is_absolute:
        draft.options["quiet_at_rest"] = True  # As AMCL is.
        draft.usually(recover_after=LOCKOUT_TIME)
    write_pose(draft)


KIND = Kind(
    {type_: form.fields(position="xyz", orientation="xyzw") for type_, form in _FORMS.items()},
    lambda draft: draft.choose(POSITION + ATTITUDE),
    _write,
    {
        **POSE_OPTIONS,
        "own_frame": Setting(
            BOOLEAN,
            None,
            "Its frame lies anywhere in the world, and is learnt. Else that is decided beside a "
            "`fix`, by the first pose.",
        ),
    },
)
