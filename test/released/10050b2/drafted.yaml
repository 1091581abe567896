# Drafted by 'rspkf init' from drive. Read it, then 'rspkf tune' it.
/**:
  ros__parameters:
    preset: planar  # /odom moves over level ground.
    sensors:
      imu:
        kind: imu
        topic: imu  # 25 Hz.
        use: vyaw
      odom:
        kind: odometry
        topic: odom  # 25 Hz.
        use: vx
      fix:
        kind: fix
        topic: fix  # 5 Hz.
        use: x y
