# It has every output. The names in surface.json are those of a node with this model.
/**:
  ros__parameters:
    preset: inertial
    autostart: false
    sensors:
      imu: {kind: imu, topic: imu}
      fix: {kind: fix, topic: fix}
    filter:
      adaptive: true
    outputs:
      imu: {publish: true, acceleration: "vector(0, 0, gravity)"}
