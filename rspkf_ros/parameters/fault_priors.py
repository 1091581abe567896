"""How sensors fail, and how often: the priors of the bank's stories."""

USUAL_MTBF, ODOMETER_MTBF, SKID_MTBF = 300.0, 50.0, 15.0
"""Seconds of driving between the faults of one part of a sensor. Wheels slip more often, and skid
in many a turn."""
FAULT_TIME = 5.0
"""Seconds for which a fault lasts, on average."""
AT_REST = 0.03
"""The factor on the fault rate of an odometer or IMU that stands: it neither slips nor shakes."""
WHOLE_SENSOR, WHOLE_ODOMETER = 0.1, 0.5
"""How often all parts of a sensor fail together, against any one of them. Wheels that lose their
grip often do so for speed and turn alike."""

WHOLE_MAP = 1e-3
"""The same for markers, each of which tells a whole pose: they seldom agree on a wrong one."""

LOCKOUT_TIME = 2.0
"""Seconds after which a gate gives way, and a map's pose is believed: its steps are corrections."""
CLOSING_INTERVAL = 30.0
"""Seconds between the steps of a SLAM's own frame, as loops close."""
MOVED_TIME, PUSHED_TIME = 10.0, 30.0
"""Seconds after which a step that lasts is likelier the robot's than the sensor's: in a position,
and in a speed, where the IMU felt nothing."""
SLIDE = 1.0
"""In m²/s. What the position gains while all of every odometer is wrong: it may slide sideways."""
SKID_SLIDE = 0.05
"""The same while only their turn rates are: a wheel that skids has some 0.2 m/s of slip, for a
second. Without it, the gyro or the fixes would be blamed for the slide."""
RUSHED, RUSH = 1e-3, 10.0
"""The chance that a robot has just moved more briskly than its model, and the noise's factor."""

TURNED, TURNED_AT_START = 1e-4, 1e-2
"""The chance that the robot faces one given other way when something is amiss, and the same before
it has driven: it may have been turned while it was off."""
REVERSING_COST, REVERSING_SPEED = 2.0, 0.2
"""Nats a second against a story that has the robot reversing, from so many m/s."""
MISCALIBRATED, MISTAKEN = 1e-3, 1e-4
"""The chance of error terms far outside their priors, and of one given mistake in the file."""
FAR_OUT, LEAST_SCALE = 10.0, -0.5
"""How many times wider than their priors such terms may be. A sensor that reads less than half is
wrong, not miscalibrated: a scale of -100% would explain any that says nothing."""
NOTICE_TIME = 10.0
"""Seconds of driving within which every second lasting mistake has shown."""
FASTEST_FLAT_TURN, FASTEST_TURN = 6.0, 35.0
"""In rad/s. A faster rate counts for its being in degrees: on the ground, and for any body."""

FLIPPED, FLIP_TIME = 0.2, 2.0
"""The chance that a marker is seen in its mirrored pose, and the seconds until that is news."""

STANDS, CALM_TIME = 0.1, 10.0
"""The chance that a robot stands once its IMU has been calm, and for how many seconds."""
IDLING_TIME = 30.0
"""Those seconds for an IMU that shakes, as it does in a cruise or a hover too."""
CREEP = 0.01
"""In m²/s. The most that its position gains meanwhile: no IMU tells rest from 10 cm/s."""

FROZEN_ODDS, ZEROS_ODDS = 1000.0, 4.0
"""The factor on the odds of a fault when a noisy sensor repeats itself. Zeros may be a stop."""

FREEDOM = 4
"""Of Student's law for a sound sensor's innovations, whose stated variance is seldom exact."""
NEWS_TIME = 0.1
"""Seconds. Readings that come faster share their errors, and together weigh as one."""
RATE_TIME = 2.0
"""Seconds after which an odometer's rate is news."""
FIT = 4.0
"""The NIS a value up to which a reading simply fits: two deviations."""
OUTLIER_SHARE, OUTLIER_WIDTH = 1e-3, 5.0
"""Of a sound sensor's readings. In deviations, the scale of their Cauchy law, and of a fault's."""

ALARM_TIME = 1000.0
"""Seconds, at the least, between two alarms of one test on a sound channel."""
FALSE_FINDING = 1e-5
"""The chance that a sound sensor, once blamed, goes on to fail so clearly that this is told."""
RESTLESS_TIME = 30.0
"""Seconds in which a sensor that has raised alarms is trusted to raise the next as easily."""
PROVING_ODDS, TRIAL_TIME = 8.0, 3.0
"""The likelihood ratio by which a new story joins the mixture, and the seconds that it is given."""
SURE, NEGLIGIBLE = 0.99, 1e-3
"""The chance at which a story is told or acted on, and that under which it may be dropped."""
