# A Husky on wheels and gyro alone. Its recording has no tf, so the IMU's mount is given here.
/**:
  ros__parameters:
    preset: planar
    accept_leg_starts: false
    sensors:
      wheels:
        kind: odometry
        topic: husky_velocity_controller/odom
        use: vx  # A skid-steer's wheels misjudge turns.
      imu:
        kind: imu
        topic: imu/data
        mount: [0.0, -0.3, 0.52, 1.5707963, 0.0, -1.5707963]
