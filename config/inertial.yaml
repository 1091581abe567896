# A vehicle in 3-D, carried by the IMU on `imu` and corrected by GNSS on `fix`.
/**:
  ros__parameters:
    preset: inertial
    accept_leg_starts: false
    sensors:
      imu: {kind: imu, topic: imu}
      gnss:
        kind: fix
        topic: fix
        default_variance: {x: 4.0, "y": 4.0, z: 16.0}
