# The cart of demo.yaml with wrong noise figures, and a filter that learns the right ones.
/**:
  ros__parameters:
    accept_leg_starts: false
    states: x y vx vy
    initial:
      mean: {vx: 1.0, vy: 0.5}
      variance: {x: 0.25, "y": 0.25, vx: 0.01, vy: 0.01}
    process:
      derivative: {x: vx, "y": vy, vx: 0, vy: 0}
      noise: {vx: 1.0e-5, vy: 1.0e-5}  # 100 times too small.
    sensors:
      beacon:
        topic: position
        type: geometry_msgs/msg/PointStamped
        channels:
          east: {field: point.x, model: x, variance: 2.5}  # 10 times too large.
          north: {field: point.y, model: "y", variance: 2.5}
    filter:
      adaptive: true
    outputs:
      odometry:
        frame: map
        values: {x: x, "y": "y"}
