"""The names that presets and kinds share in their equations, and the names of components."""

from rspkf_ros.expressions.algebra import Rot, Scalar, Vec, number, rpy, vector
from rspkf_ros.parameters.output_keys import POSE_VALUES, TWIST_VALUES

POSITION, ATTITUDE = POSE_VALUES[:3], POSE_VALUES[3:]
LINEAR, ANGULAR = TWIST_VALUES[:3], TWIST_VALUES[3:]
ACCELERATION, MAGNETIC = ("ax", "ay", "az"), ("mx", "my", "mz")
DATUM = ("datum_latitude", "datum_longitude", "datum_altitude")

AXES = (vector(1, 0, 0), vector(0, 1, 0), vector(0, 0, 1))
ZERO, NO_TURN, ALWAYS = vector(0, 0, 0), rpy(0, 0, 0), number(1)

# Every model has these.
pi, t, interval = Scalar("pi"), Scalar("t"), Scalar("interval")
searching, heard_at, parked_until = Scalar("searching"), Scalar("heard_at"), Scalar("parked_until")

# Every sensor has these: its pose on the base, and that of its header's frame in the world.
lever, mount = Vec("lever"), Rot("mount")
origin_shift, origin = Vec("origin_shift"), Rot("origin")

# What kinds measure. Presets define these, and so can a model of one's own.
position, orientation = Vec("position"), Rot("orientation")  # In the world.
velocity, spin, acceleration = Vec("velocity"), Vec("spin"), Vec("acceleration")  # Along the base.

# Only presets have these. The filter decides `parked`, and a preset says what the states then do.
parked, silent, gravity = Scalar("parked"), Scalar("silent"), Scalar("gravity")
x, y, z, yaw, attitude = Scalar("x"), Scalar("y"), Scalar("z"), Scalar("yaw"), Rot("attitude")
attitude_x, attitude_y, attitude_z = (Scalar(f"attitude_{axis}") for axis in "xyz")
gyro_until = Scalar("gyro_until")  # When the last reading of a yaw rate gyro lapses.
gyro_turning = Scalar("gyro_turning")  # The yaw rate's recent mean, as of that reading.
current = Vec("current")  # Under `motion.current`: the medium's velocity, along the base.
slides = Scalar("slides")  # Whether the story has every odometer wrong, as on ice.
skids = Scalar("skids")  # Whether it has all their turn rates wrong.
earth_level = Rot("earth_level")  # From east, north and up at the robot, to the datum's.

# And these, if an IMU drives them.
imu_until, imu_live, imu_lever = Scalar("imu_until"), Scalar("imu_live"), Vec("imu_lever")
odometer_turn, odometer_turn_noise = Scalar("odometer_turn"), Vec("odometer_turn_noise")
WORLD_VELOCITY = tuple(Scalar(f"world_v{axis}") for axis in "xyz")
