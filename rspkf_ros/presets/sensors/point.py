"""A position alone."""

from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, members
from rspkf_ros.presets.measurements.message_forms import Form, is_stamped, locate
from rspkf_ros.presets.measurements.poses import POSE_OPTIONS, Seen, add_pose
from rspkf_ros.presets.symbols import POSITION

_FORMS = {"geometry_msgs/msg/PointStamped": Form("point"), "geometry_msgs/msg/Point": Form("")}


def _write(draft: Draft) -> None:
    path, _ = locate(draft, "point", _FORMS)
    place = draft.read_vector("seen_position", members(path))
    add_pose(draft, Seen(place, None, None, is_stamped(draft.options["type"])))


KIND = Kind(
    {type_: {"position": members(form.value)} for type_, form in _FORMS.items()},
    lambda draft: draft.choose(POSITION),
    _write,
    POSE_OPTIONS,
)
