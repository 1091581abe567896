"""How wrong sensors usually are: each error term's prior, as a deviation. Kinds share these."""

ODOMETER_SCALE = 0.05
"""Tyres wear and squash by some percent, and a track's effective width is as doubtful."""
ODOMETER_DRIFT = 1e-8
"""Variance a second of that scale: 0.6% in an hour, as load and ground change."""
SKID_SCALE = 0.2
"""Of wheels' turn rate, where a gyro can tell it: a skid-steered robot's is off by half."""
CURVATURE = 0.01
"""In rad/m: wheels that differ by 0.5% on a track of half a metre, or steering a degree off."""
TURN_OFFSET = 0.01
"""In rad/s, or radians of steering: half a degree."""
STEERING = 0.02
"""In radians: a steering sensor that was centred by eye."""
IMU_SCALE = 0.01
"""What data sheets give for a MEMS gyro or accelerometer."""
SWAYING_GYRO_SCALE = 0.003
"""Under `attitude`, where only the sway can tell a gyro's scale. The sway's errors last and would
mislead a wider prior, so `turn_error` covers the rest."""
FORCE_OFFSET = 0.1
"""In m/s²: an accelerometer's bias of 10 mg, which nothing tells from a tilt under `attitude`."""
WARMING, WARMING_TIME = 0.005, 300.0
"""In rad/s: how far a gyro's bias moves as it warms up. And in seconds, how long it takes."""

RANGE_SCALE = 0.05
"""A radio's clock, the speed of sound and a camera's focal length are each off by some percent."""
RANGE_OFFSET = 0.2
"""In metres: a nanosecond in an antenna's cable."""
ANCHOR_OFFSET = 0.03
"""In metres: what each anchor adds to that, since it was surveyed with a tape."""
HEIGHT_SCALE, HEIGHT_OFFSET = 0.01, 0.02
"""Of a beam to the ground or a depth in water; the second is in metres."""
AIR_SCALE = 0.03
"""Of a barometer's heights: air that is 9 K off the standard atmosphere."""

ANGLE = 0.03
"""In radians: a sensor that was aligned by eye, or a declination from an old chart."""
TILT = 0.01
"""In radians: the tilt that an accelerometer's bias leaves in an IMU's orientation."""
DELAY = 0.05
"""In seconds: a driver that stamps on arrival."""
DELAY_DRIFT = 1e-7
"""Variance a second of that: two clocks that part by 20 ms in an hour."""
MEASURED_LEVER, USUAL_LEVER, ANTENNA_LEVER = 0.02, 0.05, 0.1
"""In metres: a mount that the file gives, one that it does not, and such a one of an antenna."""

LONE_SLOW_ERROR, LANDMARK_SLOW_ERROR = 1.4, 0.5
"""Over the stated deviation. Half of it is usual. A lone sensor's is the root mean square of such
a prior, since no second view would show a large one."""
SATELLITE_TIME, SIGHTING_TIME = 60.0, 10.0
"""Seconds for which a slow error lasts: in a fix, and in a view of landmarks or of a map."""

FRAME_DRIFT, FRAME_TURN = 1e-2, 2e-6
"""Variance a metre, of the place and the turn of a SLAM's frame: 1 m and 0.8° in 100 m."""

LEAST_RECKONING = 0.1
"""A preset's noise suits a rough robot. A gentle one may show a third of that deviation."""
