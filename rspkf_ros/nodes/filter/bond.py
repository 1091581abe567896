"""The heartbeat that Nav2's lifecycle manager expects of each node that it activates."""

import uuid
from typing import Any

from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.nodes.clock import Clock
from rspkf_ros.nodes.interfaces import message_class, schema_of

BOND_TYPE = "bond/msg/Status"
BEAT_PERIOD = 0.1

_TIMEOUT = 4.0


class Bond:
    """One half of a bond. It needs only the message type, which comes with Nav2.

    The beat comes from the filter's own loop, so it stops if that hangs.
    """

    def __init__(self, node: Any, clock: Clock) -> None:
        self._publisher = node.create_publisher(message_class(BOND_TYPE), "bond", 5)
        self._schema, self._name, self._clock = schema_of([BOND_TYPE]), node.get_name(), clock
        self._instance = ""

    def form(self) -> None:
        """Start to beat."""
        self._instance = str(uuid.uuid4())

    def beat(self, active: bool = True) -> None:
        """Say that the node lives, if the bond is formed."""
        if self._instance:
            status = {
                "header": header(self._clock.now()),
                "id": self._name,
                "instance_id": self._instance,
                "active": active,
                "heartbeat_timeout": _TIMEOUT,
                "heartbeat_period": BEAT_PERIOD,
            }
            self._publisher.publish(encode(self._schema, BOND_TYPE, status))

    def release(self) -> None:
        """Tell the other half that the bond is over."""
        self.beat(active=False)
        self._instance = ""
