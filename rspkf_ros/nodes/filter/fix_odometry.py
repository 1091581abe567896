"""`odometry/gps`: each fix as a position of the base in the world, as navsat_transform gives it."""

from contextlib import suppress
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import NavSatFix

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.frames import IDENTITY, compose
from rspkf_ros.fusion.outputs.geography import Geography, turn_about_z
from rspkf_ros.fusion.outputs.output_layout import ORIENTATION
from rspkf_ros.health.monitored_estimator import MonitoredEstimator

FIX_ODOMETRY, FIX_TYPE = "odometry/gps", "sensor_msgs/msg/NavSatFix"


class FixOdometry:
    """It follows the first sensor of fixes. Those are slow, so it can afford message objects."""

    def __init__(self, node: Any, estimator: MonitoredEstimator, geography: Geography) -> None:
        self._estimator, self._geography = estimator, geography
        self.publisher = node.create_publisher(Odometry, FIX_ODOMETRY, 10)
        source = next(source for source in estimator.model.sources if source.type == FIX_TYPE)
        self.topic, self._mount = source.topic, source.settings["mount"]
        self._base = estimator.model.settings["outputs"]["odometry"]["child_frame"]

    def follow(self, estimator: MonitoredEstimator, geography: Geography) -> None:
        """Publish for another estimator of the same sensors."""
        self._estimator, self._geography = estimator, geography

    def answer(self, raw: bytes) -> None:
        """Publish a serialised fix's position, if it has one."""
        if self.publisher.get_subscription_count():
            fix = deserialize_message(raw, NavSatFix)
            if fix.status.status != -1 and (fix.latitude or fix.longitude):
                with suppress(RspkfError):  # The filter has counted and explained it.
                    self._publish(fix)

    def _publish(self, fix: NavSatFix) -> None:
        point = self._geography.to_world((fix.latitude, fix.longitude, fix.altitude))
        if (outputs := self._estimator.outputs()) is None:
            return
        lever = self._mount or self._estimator.frames.look_up(self._base, fix.header.frame_id)
        arm = compose((0, 0, 0, *outputs[ORIENTATION]), (*(lever or IDENTITY)[:3], *IDENTITY[3:]))
        message = Odometry()
        message.header.stamp, message.header.frame_id = (
            fix.header.stamp,
            self._estimator.frames.world,
        )
        at = message.pose.pose.position
        at.x, at.y, at.z = (point - arm[:3]).tolist()
        at.z = 0.0 if self._geography.is_flat else at.z
        turn = np.eye(6, 3) @ turn_about_z(-self._geography.heading)
        message.pose.covariance = (turn @ fix.position_covariance.reshape(3, 3) @ turn.T).ravel()
        self.publisher.publish(message)
