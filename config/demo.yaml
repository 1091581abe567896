# The demo: a cart that is believed to roll on steadily, seen by a noisy position sensor.
/**:
  ros__parameters:
    accept_leg_starts: false
    states: x y vx vy
    initial:
      mean: {vx: 1.0, vy: 0.5}
      variance: {x: 0.25, "y": 0.25, vx: 0.01, vy: 0.01}
    process:
      derivative: {x: vx, "y": vy, vx: 0, vy: 0}
      noise: {vx: 1.0e-3, vy: 1.0e-3}
    sensors:
      beacon:
        topic: position
        type: geometry_msgs/msg/PointStamped
        channels:
          east: {field: point.x, model: x, variance: 0.25}
          north: {field: point.y, model: "y", variance: 0.25}
    filter:
      tolerance: 0.02
    outputs:
      odometry:
        frame: map
        values: {x: x, "y": "y"}
