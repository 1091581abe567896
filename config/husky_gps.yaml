# The Husky with GPS, and with its IMU's yaw, which is off by up to 0.8 rad but claims 0.035.
/**:
  ros__parameters:
    preset: planar
    accept_leg_starts: false
    sensors:
      wheels:
        kind: odometry
        topic: husky_velocity_controller/odom
        use: vx
      imu:
        kind: imu
        topic: imu/data
        use: yaw vyaw
        mount: [0.0, -0.3, 0.52, 1.5707963, 0.0, -1.5707963]
      gps:
        kind: fix
        topic: fix
        tolerance: 0.1  # Keeps the filter listening to the GPS, whatever the others claim.
        mount: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
