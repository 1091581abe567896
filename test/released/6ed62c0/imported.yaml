# Converted from robot_localization.
# imu0_config: 'use' is along the base's axes, where the flags were along the IMU's. Check it if the IMU is not mounted upright and facing forward.
# default_variance: 0.01 is a guess, used only where a driver reports zero. robot_localization takes zero as near certainty.
/**:
  ros__parameters:
    preset: planar
    sensors:
      odom0:
        kind: odometry
        topic: odom
        use: vx vy vyaw
        gate: 0.999984559502
        default_variance: 0.01
      imu0:
        kind: imu
        topic: imu
        use: vyaw
        gate: 1.0
        default_variance: 0.01
    motion:
      holonomic: true
    outputs:
      odometry:
        frame: odom
        child_frame: base_link
      rate: 30.0
    process:
      noise:
        x: "0 if parked else 0.05"
        "y": "0 if parked else 0.05"
        yaw: "0 if parked else 0.05"
        vx: 0.05
        vy: 0.05
        vyaw: 0.05
