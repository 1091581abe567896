"""Places on the earth in the filter's world, and the datum that ties the two together."""

import math
from collections.abc import Sequence

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.geometry import Rotation
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.jit.kernel import evaluate
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.limits import LARGEST_ALTITUDE
from rspkf_ros.presets.symbols import DATUM, earth_level

_ORIGIN = ("datum_x", "datum_y", "datum_z")
_ALL = (*DATUM, *_ORIGIN, "datum_yaw", "has_datum", "has_datum_yaw")
_UNPLACED = 1e8  # The variance of a position that the next fix is to tell.


def turn_about_z(angle: float) -> Matrix:
    """The rotation matrix."""
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _checked(place: Sequence[float]) -> tuple[float, float, float]:
    latitude, longitude, altitude = place
    if not (abs(latitude) <= 90 and abs(longitude) <= 360) or abs(altitude) > LARGEST_ALTITUDE:
        raise RspkfError(f"{tuple(place)} is no latitude, longitude and altitude. Check the order.")
    return latitude, longitude, altitude


def _level(point: Vector, datum: Sequence[float]) -> Rotation:
    return geometry.level(geometry.vector(*point), geometry.vector(*datum))


def _numbers(constants: geometry.Vector) -> list[float]:
    return [part.value for part in constants]


class Geography:
    """For a model with `outputs.fix`. A place is latitude, longitude and altitude."""

    def __init__(self, estimator: Estimator) -> None:
        model = estimator.model
        assert model.outputs is not None and model.outputs.places is not None
        self._estimator, self._programs = estimator, model.outputs.places
        self._values = model.settings["outputs"]["odometry"]["values"]
        self.is_flat = self._values["z"] is None

    @property
    def datum(self) -> tuple[float, ...] | None:
        """The place that was set, given in the model, or taken from the first fix."""
        model = self._estimator.model
        given = model.document.tree.get("datum")
        return model.datum(self._estimator.estimate.belief) or (given and tuple(map(float, given)))

    @property
    def heading(self) -> float:
        """The angle from east to the world's x axis."""
        return float(self._convert(0, (0, 0, 0), (0, 0, 0))[3])

    def to_world(self, place: Sequence[float]) -> Vector:
        """Where a fix at this place would put its antenna. z is 0 in a model that has none."""
        latitude, longitude, altitude = _checked(place)
        datum = self._known_datum()
        altitude = datum[2] if math.isnan(altitude) else altitude
        point = self._convert(0, (latitude, longitude, altitude), datum)[:3]
        if self.is_flat:
            point[2] = 0.0
        return point

    def to_place(self, point: Sequence[float] | Vector) -> Vector:
        """The inverse of `to_world`."""
        if not all(abs(value) < 1e9 for value in point):
            raise RspkfError(f"{tuple(point)} is no point of the map. Send finite metres.")
        return self._convert(1, point, self._known_datum())[:3]

    def set_datum(self, place: Sequence[float], yaw: float) -> bool:
        """Put the world's origin here, and its x axis at `yaw` from east.

        The robot stays where it is on the earth. False if the model has no yaw to set.
        """
        estimator, held = self._estimator, self._estimator.model.space.held
        if not all(name in held for name in DATUM):
            raise RspkfError("This model's datum is a constant. Change it in the file.")
        if not math.isfinite(_checked(place)[2] + yaw):
            raise RspkfError("The datum's altitude or orientation is not finite. Send numbers.")
        f, states = estimator.runtime.filter, self._states("xyz")
        point, heading = np.zeros(3), self.heading
        point[list(states)] = f.scope[list(states.values())]
        old_datum = estimator.model.datum(estimator.estimate.belief)
        was = self.to_place(point) if old_datum else None
        changes = dict(zip(DATUM, place, strict=True)) | {"has_datum": 1.0}
        changes |= {"datum_yaw": yaw, "has_datum_yaw": 1.0}
        changes |= dict.fromkeys(_ORIGIN, 0.0)
        for name in changes.keys() & held.keys():
            f.scope[held[name]] = changes[name]
        if was is None or old_datum is None:
            self._lose_position()
        else:
            moved = self._convert(0, was, place)[:3]
            f.scope[list(states.values())] = moved[list(states)]
            if str(earth_level) in estimator.model.settings["define"]:
                self._tilt(_level(moved, place), _level(point, old_datum))
        self._turn(heading - self.heading)
        if estimator.begun:
            estimator.forget()
        else:
            estimator.restart()
        return "datum_yaw" in held or abs(yaw) < 1e-6

    def reset_filter(self) -> None:
        """Go back to the prior, but keep the datum, so that the map stays where it is."""
        estimator, held = self._estimator, self._estimator.model.space.held
        places = [held[name] for name in _ALL if name in held]
        belief = estimator.estimate.belief
        estimator.reset()
        if places and estimator.model.datum(belief):
            estimator.runtime.filter.scope[places] = belief[places]
            self._lose_position()
            estimator.restart()

    def _lose_position(self) -> None:
        covariance = self._estimator.runtime.filter.covariance
        for state in self._states("xy").values():
            covariance[state, state] = max(covariance[state, state], _UNPLACED)

    def _tilt(self, new: Rotation, old: Rotation) -> None:
        """Keep the attitude and the velocity as they are against the local up and north."""
        f, model = self._estimator.runtime.filter, self._estimator.model
        turn = geometry.compose(new, geometry.inverse(old))
        rows = (geometry.unrotate(turn, geometry.vector(*axis)) for axis in np.eye(3))
        matrix = np.array([_numbers(row) for row in rows])
        attitude = list(range(model.body.rotation, model.body.rotation + 3))
        vectors = [list(g.places) for g in model.space.turns.groups if len(g.places) == 3]
        facing = geometry.compose(turn, geometry.rotation(geometry.vector(*f.scope[attitude])))
        f.scope[attitude] = _numbers(geometry.rotvec(facing))
        for places in vectors:
            f.scope[places] = matrix @ f.scope[places]
        position = list(self._states("xyz").values())
        for places in (places for places in (attitude, *vectors, position) if len(places) == 3):
            f.covariance[places, :] = matrix @ f.covariance[places, :]
            f.covariance[:, places] = f.covariance[:, places] @ matrix.T

    def _turn(self, angle: float) -> None:
        f, flat = self._estimator.runtime.filter, list(self._states("xy").values())
        for state in self._states(["yaw"]).values():
            f.scope[state] = math.remainder(f.scope[state] + angle, math.tau)
        if len(flat) == 2:
            turn = turn_about_z(angle)[:2, :2]
            f.covariance[flat, :] = turn @ f.covariance[flat, :]
            f.covariance[:, flat] = f.covariance[:, flat] @ turn.T

    def _states(self, names: Sequence[str]) -> dict[int, int]:
        """The place in the mean of each of these output values that is a plain state."""
        places = self._estimator.model.space.places
        values = [str(self._values[name]) for name in names]
        return {i: places[value][0] for i, value in enumerate(values) if value in places}

    def _known_datum(self) -> tuple[float, ...]:
        if not (datum := self.datum):
            raise RspkfError("There is no datum yet. Wait for the first fix, or set 'datum'.")
        return datum

    def _convert(
        self, program: int, given: Sequence[float] | Vector, datum: Sequence[float]
    ) -> Vector:
        scope, reads = self._estimator.runtime.filter.scope, np.array([*given, *datum], float)
        return evaluate(self._programs[program].address, scope, reads, 4)
