# Orientation from a raw IMU on `imu` and a magnetometer on `mag`, published on `imu/filtered`.
/**:
  ros__parameters:
    preset: attitude
    accept_leg_starts: false
    sensors:
      imu: {kind: imu, topic: imu}
      compass: {kind: magnetic_field, topic: mag}  # Remove this line if there is none.
