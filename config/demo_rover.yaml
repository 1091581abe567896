# The robot of `rspkf demo`: wheels, a gyro and satellite fixes. Nothing is calibrated or tuned.
/**:
  ros__parameters:
    preset: planar
    accept_leg_starts: false
    datum: [45.0, 7.0, 0.0]
    sensors:
      wheels: {kind: odometry, topic: odom, use: vx vyaw, variance: {vx: 4.0e-4, vyaw: 2.5e-3}}
      gyro: {kind: imu, topic: imu, use: vyaw, variance: 1.0e-4}
      gnss: {kind: fix, topic: fix, variance: 0.09}
