# A car with a MEMS IMU at 100 Hz and RTK fixes at 4 Hz. The mounts come from /tf_static.
/**:
  ros__parameters:
    preset: inertial
    accept_leg_starts: false
    motion:
      no_side_slip: true
      at_rest: true
    sensors:
      imu: {kind: imu, topic: imu, delay: 0.05}
      gnss: {kind: fix, topic: fix}
