"""The services of robot_localization's nodes, under their names and types."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import Point

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.outputs.geography import Geography
from rspkf_ros.health.levels import WARN
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.nodes.dispatcher import Dispatcher
from rspkf_ros.nodes.filter.subscriptions import Switches, apply_pose
from rspkf_ros.nodes.interfaces import is_installed, message_class

_THEIRS = "robot_localization/srv/"
_EMPTY = "std_srvs/srv/Empty"
DATUM_PATIENCE = 5.0
"""Seconds for which a conversion waits for the first fix."""
_DATUM_POLL = 0.1
_NEED_A_DATUM = ("fromLL", "fromLLArray", "toLL")
_log = logging.getLogger("rspkf")


def _place(point: Any) -> tuple[float, float, float]:
    return point.latitude, point.longitude, point.altitude


class DropInServices:
    """These types have no field for failure. So a conversion that fails answers NaN, or no
    points, and never the origin; and every failure goes to the log and to /diagnostics.
    """

    def __init__(
        self,
        node: Any,
        dispatcher: Dispatcher,
        estimator: MonitoredEstimator,
        switches: Switches,
        geography: Geography | None,
    ) -> None:
        self._dispatcher, self._estimator, self._switches = dispatcher, estimator, switches
        self._geography = geography
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()
        offered: list[tuple[str, str, Callable[..., None]]] = [
            ("enable", _EMPTY, self._enable),
            ("reset", _EMPTY, self._reset),
            ("toggle", f"{_THEIRS}ToggleFilterProcessing", self._toggle),
        ]
        if estimator.model.outputs:
            offered.append(("set_pose", f"{_THEIRS}SetPose", self._set_pose))
        if geography:
            offered += [
                (name, _THEIRS + type_, partial(self._with_geography, job))
                for name, type_, job in (
                    ("fromLL", "FromLL", self._from_place),
                    ("fromLLArray", "FromLLArray", self._from_places),
                    ("toLL", "ToLL", self._to_place),
                    ("datum", "SetDatum", self._set_datum),
                )
            ]
        off = [name for name, type_, _ in offered if not is_installed(type_)]
        for name, type_, job in (entry for entry in offered if entry[0] not in off):
            service = node.create_service(
                message_class(type_), name, partial(self._answer, name, job)
            )
            if name in _NEED_A_DATUM:
                self._hold_until_datum(service)
        if geography:
            dispatcher.every(_DATUM_POLL, self._release)
        if off:
            text = "These services are off, since robot_localization's types for them are missing"
            _log.info("%s: %s.", text, ", ".join(off))  # Then no client can be built either.

    def follow(self, estimator: MonitoredEstimator, geography: Geography | None) -> None:
        """Serve another estimator of the same sensors."""
        self._estimator, self._geography = estimator, geography

    def _hold_until_datum(self, service: Any) -> None:
        """Nav2 would take NaN for a waypoint. Other services are served in the meantime."""
        answer, send = service.callback, service.send_response

        def hold(call: tuple[Any, Any], header: Any) -> None:
            deadline = time.monotonic() + DATUM_PATIENCE
            self._waiting.append((deadline, lambda: send(answer(*call), header)))
            self._dispatcher.call(self._release)

        service.callback, service.send_response = (lambda *call: call), hold

    def _release(self) -> None:
        has_datum = bool(self._waiting and self._geography and self._geography.datum)
        while self._waiting and (has_datum or self._waiting[0][0] < time.monotonic()):
            self._waiting.popleft()[1]()

    def _with_geography(self, job: Callable[..., None], request: Any, response: Any) -> None:
        job(self._geography, request, response)

    def _answer(self, name: str, job: Callable[..., None], request: Any, response: Any) -> Any:
        def guarded() -> None:
            try:
                job(request, response)
            except RspkfError as error:
                text = f"The service '{name}' failed. {error}"
                self._estimator.health.note("refused_calls", WARN, text, always=True)

        self._dispatcher.call(guarded)
        return response

    def _enable(self, *_: Any) -> None:
        self._switches.enabled = True

    def _toggle(self, request: Any, response: Any) -> None:
        response.status = request.on != self._switches.on
        self._switches.on = request.on

    def _reset(self, *_: Any) -> None:
        if self._geography:
            self._geography.reset_filter()
        else:
            self._estimator.reset()

    def _set_pose(self, request: Any, _: Any) -> None:
        apply_pose(self._estimator, request.pose)
        _log.info("The pose was set by the service.")

    @staticmethod
    def _from_place(geography: Geography, request: Any, response: Any) -> None:
        at = response.map_point
        at.x = at.y = at.z = math.nan
        at.x, at.y, at.z = geography.to_world(_place(request.ll_point)).tolist()

    @staticmethod
    def _from_places(geography: Geography, request: Any, response: Any) -> None:
        points = [geography.to_world(_place(place)).tolist() for place in request.ll_points]
        response.map_points = [Point(x=x, y=y, z=z) for x, y, z in points]

    @staticmethod
    def _to_place(geography: Geography, request: Any, response: Any) -> None:
        at, to = request.map_point, response.ll_point
        to.latitude = to.longitude = to.altitude = math.nan
        to.latitude, to.longitude, to.altitude = geography.to_place((at.x, at.y, at.z)).tolist()

    @staticmethod
    def _set_datum(geography: Geography, request: Any, _: Any) -> None:
        place, q = _place(request.geo_pose.position), request.geo_pose.orientation
        yaw = math.atan2(2 * (q.w * q.z + q.x * q.y), q.w**2 + q.x**2 - q.y**2 - q.z**2)
        turned = geography.set_datum(place, yaw)
        _log.info("The datum is now %.8f, %.8f, at %.2f m.", *place)
        if not turned:
            raise RspkfError("The place was set, but not the yaw: this model's x axis points east.")
