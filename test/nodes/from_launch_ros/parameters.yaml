/rspkf:
  ros__parameters:
    datum: !!python/tuple
    - 47.0
    - 8.0
    - 400.0
    initial.mean.y: 2.0
    preset: planar
    sensors.gps.default_variance: 0.001
    sensors.gps.kind: fix
    sensors.gps.topic: fix
    sensors.gps.use: !!python/tuple
    - x
    - y
    sensors.wheels.kind: odometry
    sensors.wheels.mount: !!python/tuple
    - 0.1
    - 0.0
    - 0.0
    - 0.0
    - 0.0
    - 0.0
    sensors.wheels.topic: odom
    sensors.wheels.use: !!python/tuple
    - vx
    - vyaw
