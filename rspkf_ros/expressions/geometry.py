"""Vectors, rotations and the WGS 84 ellipsoid, written out as scalar operations."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from rspkf_ros.expressions.graph import Node, apply, constant, select

Vector = tuple[Node, ...]

_TINY = 1e-200  # Keeps sin(a)/a and its kin finite at zero.
_EQUATOR = 6378137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


@dataclass(frozen=True)
class Rotation:
    """A unit quaternion."""

    axis: Vector
    w: Node


def vector(*parts: Node | float | Vector) -> Vector:
    """Numbers and vectors, joined."""
    return tuple(
        constant(p) for part in parts for p in (part if isinstance(part, tuple) else [part])
    )


def add(a: Vector, b: Vector) -> Vector:
    """a + b"""
    return tuple(p + q for p, q in zip(a, b, strict=True))


def scale(factor: Node | float, a: Iterable[Node]) -> Vector:
    """factor * a"""
    return tuple(factor * p for p in a)


def dot(a: Vector, b: Vector) -> Node:
    """a · b"""
    return sum((p * q for p, q in zip(a, b, strict=True)), constant(0))


def norm(a: Vector) -> Node:
    """|a|"""
    return apply("sqrt", dot(a, a))


def cross(a: Vector, b: Vector) -> Vector:
    """a × b"""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def project(covariance: Vector, a: Vector, b: Vector) -> Node:
    """aᵀ C b, for C flat. Drivers mark an unused axis with inf, which must not spread."""
    capped = [select(apply("<", 1e12, entry), 1e12, entry) for entry in covariance]
    return dot(tuple(p * q for p in a for q in b), tuple(capped))


def wrap(angle: Node) -> Node:
    """The same angle within ±π."""
    return angle - 2 * math.pi * apply("rint", angle / (2 * math.pi))


def quaternion(parts: Vector) -> Rotation:
    """From x, y, z, w. One far from unit length is no rotation, and gives NaN."""
    length = norm(parts)
    unit = scale(select(apply("<", apply("fabs", length - 1), 0.5), 1 / length, math.nan), parts)
    return Rotation(unit[:3], unit[3])


def rotation(turn: Vector) -> Rotation:
    """From a rotation vector."""
    angle = apply("sqrt", dot(turn, turn) + _TINY)
    return Rotation(scale(apply("sin", 0.5 * angle) / angle, turn), apply("cos", 0.5 * angle))


def rotvec(q: Rotation) -> Vector:
    """To the shortest rotation vector."""
    sine = apply("sqrt", dot(q.axis, q.axis) + _TINY)
    angle = 2 * apply("atan2", sine, apply("fabs", q.w))
    return scale(apply("copysign", angle / sine, q.w), q.axis)


def compose(a: Rotation, b: Rotation) -> Rotation:
    """a after b."""
    axis = add(add(scale(a.w, b.axis), scale(b.w, a.axis)), cross(a.axis, b.axis))
    return Rotation(axis, a.w * b.w - dot(a.axis, b.axis))


def inverse(q: Rotation) -> Rotation:
    """The opposite rotation."""
    return Rotation(q.axis, -q.w)


def rotate(q: Rotation, a: Vector) -> Vector:
    """From the rotated frame's axes into its parent's."""
    twice = scale(2, cross(q.axis, a))
    return add(add(a, scale(q.w, twice)), cross(q.axis, twice))


def unrotate(q: Rotation, a: Vector) -> Vector:
    """From the parent's axes into the rotated frame's."""
    return rotate(inverse(q), a)


def _jacobian_terms(turn: Vector) -> tuple[Node, Node, Node]:
    """The angle squared; the sine of its half, over the angle; and the cosine of its half."""
    square = dot(turn, turn) + _TINY
    angle = apply("sqrt", square)
    return square, apply("sin", 0.5 * angle) / angle, apply("cos", 0.5 * angle)


def _series(turn: Vector, a: Vector, once: Node | float, twice: Node) -> Vector:
    across = cross(turn, a)
    return add(add(a, scale(once, across)), scale(twice, cross(turn, across)))


def along_arc(turn: Vector, a: Vector) -> Vector:
    """Where a step leads if it turns evenly on the way: `a` times the left Jacobian of `turn`."""
    square, sine, cosine = _jacobian_terms(turn)
    return _series(turn, a, 2 * sine * sine, (1 - 2 * sine * cosine) / square)


def straightened(turn: Vector, a: Vector) -> Vector:
    """The inverse of `along_arc`."""
    square, sine, cosine = _jacobian_terms(turn)
    return _series(turn, a, -0.5, (sine - 0.5 * cosine) / (sine * square))


def rpy(roll: Node, pitch: Node, yaw: Node) -> Rotation:
    """From angles about the fixed x, y and z axes, as in REP 103."""

    def about(axis: Vector, angle: Node) -> Rotation:
        return Rotation(scale(apply("sin", 0.5 * angle), axis), apply("cos", 0.5 * angle))

    tilt = compose(about(vector(0, 1, 0), pitch), about(vector(1, 0, 0), roll))
    return compose(about(vector(0, 0, 1), yaw), tilt)


def euler(q: Rotation) -> Vector:
    """The inverse of `rpy`."""
    up, ahead = unrotate(q, vector(0, 0, 1)), rotate(q, vector(1, 0, 0))
    pitch = apply("atan2", -up[0], norm(up[1:]))
    return apply("atan2", up[1], up[2]), pitch, apply("atan2", ahead[1], ahead[0])


def heading(q: Rotation) -> Node:
    """The part of a rotation about z. Unlike yaw, it is sound at a pitch of ±90°."""
    return wrap(2 * apply("atan2", q.axis[2], q.w))


def _local_axes(place: Vector) -> tuple[Vector, Vector, Vector]:
    latitude, longitude = scale(math.pi / 180, place[:2])
    east = vector(-apply("sin", longitude), apply("cos", longitude), 0)
    up = vector(scale(apply("cos", latitude), (east[1], -east[0])), apply("sin", latitude))
    return east, cross(up, east), up


def _radius(sine: Node) -> Node:
    return _EQUATOR / apply("sqrt", 1 - _ECCENTRICITY_SQUARED * sine * sine)


def _earth_centred(place: Vector) -> Vector:
    up = _local_axes(place)[2]
    radius = _radius(up[2])
    return add(scale(radius + place[2], up), vector(0, 0, -_ECCENTRICITY_SQUARED * radius * up[2]))


def enu(place: Vector, datum: Vector) -> Vector:
    """East, north and up from the datum. Places are latitude, longitude (degrees), altitude."""
    apart = add(_earth_centred(place), scale(-1, _earth_centred(datum)))
    return tuple(dot(axis, apart) for axis in _local_axes(datum))


def _halfway(sine: Vector, cosine: Node) -> Rotation:
    """The rotation whose axis times the sine, and whose cosine, are in proportion to these."""
    parts = vector(sine, cosine + apply("sqrt", dot(sine, sine) + cosine * cosine + _TINY))
    x, y, z, w = scale(apply("sqrt", 1 / (dot(parts, parts) + _TINY)), parts)
    return Rotation((x, y, z), w)


def level(position: Vector, datum: Vector) -> Rotation:
    """From east, north and up at a position near the ground, to those at the datum."""
    pole = tuple(axis[2] for axis in _local_axes(datum))
    # From where the datum's vertical meets the Earth's axis, the normal is off by the flattening.
    out = add(position, vector(0, 0, _radius(pole[2]) + datum[2]))
    height = dot(out, pole) - _radius(pole[2]) * pole[2]
    up = add(out, scale(_ECCENTRICITY_SQUARED / (1 - _ECCENTRICITY_SQUARED) * height, pole))
    tilt = _halfway(vector(-up[1], up[0], 0), up[2])
    north = unrotate(tilt, pole)
    return compose(tilt, _halfway(vector(0, 0, -north[0]), north[1]))


def geodetic(position: Vector, datum: Vector) -> Vector:
    """The inverse of `enu`."""
    centred = _earth_centred(datum)
    for distance, axis in zip(position, _local_axes(datum), strict=True):
        centred = add(centred, scale(distance, axis))
    x, y, z = centred
    across = norm((x, y))
    lifted = z / (1 - _ECCENTRICITY_SQUARED)
    for _ in range(5):  # Each pass gains over two digits.
        sine = lifted / norm((across, lifted))
        lifted = z + _ECCENTRICITY_SQUARED * _radius(sine) * sine
    angles = (apply("atan2", lifted, across), apply("atan2", y, x))
    return vector(scale(180 / math.pi, angles), norm((across, lifted)) - _radius(sine))
