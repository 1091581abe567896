"""Notice another node that moves the frame which this one broadcasts. tf allows one parent."""

from collections.abc import Callable
from typing import Any

from rspkf_ros.fusion.inputs.frames import TF_TYPE, links_in
from rspkf_ros.fusion.outputs.output_encoder import TF, OutputEncoder
from rspkf_ros.messages.decoder import DecodeError
from rspkf_ros.nodes.connections import full_name, own_name, qos_profile
from rspkf_ros.nodes.dispatcher import Dispatcher
from rspkf_ros.nodes.interfaces import schema_of

_SAMPLE = 200  # The newest messages on /tf, which are looked at once for each report.


class TfWatch:
    """It listens only once there is another broadcaster, and /tf then wakes nobody."""

    def __init__(self, node: Any, dispatcher: Dispatcher) -> None:
        self._node, self._dispatcher = node, dispatcher
        self._take: Callable[[], bytes | None] | None = None
        self._links = links_in(schema_of([TF_TYPE]))

    def rival(self, encoder: OutputEncoder, world: str) -> str:
        """The warning, if another has moved the frame since the last call."""
        ends = self._node.get_publishers_info_by_topic(TF) if TF in encoder.makers else []
        others = [full_name(end.node_namespace, end.node_name) for end in ends]
        others = sorted(set(others) - {own_name(self._node)})
        if self._take is None:
            if others:
                qos = qos_profile({"best_effort"}, _SAMPLE)
                self._take = self._dispatcher.newest(TF, TF_TYPE, qos)
            return ""
        child, parents = encoder.tf_child.lstrip("/"), set[str]()
        for _, raw in zip(range(_SAMPLE), iter(self._take, None), strict=False):
            try:
                found = [] if encoder.has_sent(raw) else self._links(raw)
            except DecodeError:
                continue
            parents |= {parent for parent, moved in found if moved == child}
        if not (parents and others):
            return ""
        parent, who = min(parents), " or ".join(others)
        mend = "Turn that off, or set outputs.tf.publish: false."
        if parent != world.lstrip("/") and "odom" in parent:
            mend = f"Set outputs.tf.odom_frame: {parent}, to broadcast '{world}' to '{parent}'."
        return f"{who} also broadcasts '{parent}' to '{child}', so tf has two poses of it. {mend}"
