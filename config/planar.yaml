# The default: a ground robot with wheel odometry on `odom` and a gyro on `imu`.
/**:
  ros__parameters:
    preset: planar
    accept_leg_starts: false
    sensors:
      wheels:
        kind: odometry
        topic: odom
        use: vx vyaw
        default_variance: {vx: 4.0e-4, vyaw: 1.0e-2}  # For drivers that report zeros.
      imu:
        kind: imu
        topic: imu
        use: vyaw
        default_variance: 4.0e-4
