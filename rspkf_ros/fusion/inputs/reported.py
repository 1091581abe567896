"""Where each quantity lies in what a sensor reports. Its variance follows it."""

from rspkf_ros.parameters.model_keys import QUANTITIES

VELOCITY, SPIN, FORCE, POSITION, HEADING, RANGE = (
    2 * QUANTITIES.index(name) for name in ("vx", "vroll", "ax", "x", "yaw", "range")
)
ANCHOR = 2 * len(QUANTITIES)

DEVICES = ("other", "odometer", "imu")
OTHER, ODOMETER, IMU = range(3)
