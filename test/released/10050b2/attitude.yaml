/**:
  ros__parameters:
    preset: attitude
    sensors:
      imu:
        kind: imu
        topic: imu
      compass:
        kind: magnetic_field
        topic: mag
