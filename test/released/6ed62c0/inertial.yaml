/**:
  ros__parameters:
    preset: inertial
    datum: [47.0, 8.0, 400.0]
    sensors:
      odom:
        kind: odometry
        topic: odom
      imu:
        kind: imu
        topic: imu
      fix:
        kind: fix
        topic: fix
