# A car with a steering angle and GPS, as in the Victoria Park recording. The base is the middle of
# the rear axle. The speed is the left rear wheel's, and the antenna is on the front bumper.
/**:
  ros__parameters:
    preset: planar
    accept_leg_starts: false
    sensors:
      car:
        kind: ackermann
        topic: ackermann
        wheelbase: 2.83
        mount: [0.0, 0.76, 0.0, 0.0, 0.0, 0.0]
      gps:
        kind: point
        topic: position
        variance: 1.0
        mount: [3.78, 0.5, 0.0, 0.0, 0.0, 0.0]
