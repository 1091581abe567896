/**:
  ros__parameters:
    preset: planar
    use_sim_time: true
    accept_leg_starts: false
    datum: [47.0, 8.0, 400.0]
    outputs: {tf: {publish: false}}
    sensors:
      wheels: {kind: joints, topic: joint_states, qos: reliable, left: left_wheel, right: right_wheel, radius: 0.1, track: 0.4}
      gyro: {kind: imu, topic: imu, qos: reliable, use: vyaw, mount: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]}
      gnss: {kind: fix, topic: fix, qos: reliable, mount: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]}
