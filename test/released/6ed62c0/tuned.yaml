# The demo: a cart that is believed to roll on steadily, seen by a noisy position sensor.
/**:
  ros__parameters:
    states: x y vx vy
    initial:
      mean: {vx: 1.0, vy: 0.5}
      variance: {x: 0.25, "y": 0.25, vx: 0.01, vy: 0.01}
    process:
      derivative: {x: vx, "y": vy, vx: 0, vy: 0}
      noise: {vx: 0.0048, vy: 0.0048}
    sensors:
      beacon:
        topic: position
        type: geometry_msgs/msg/PointStamped
        channels:
          east: {field: point.x, model: x, variance: 0.2175}
          north: {field: point.y, model: "y", variance: 0.375}
    filter:
      tolerance: 0.02
    outputs:
      odometry:
        frame: map
        values: {x: x, "y": "y"}

# Changed by 'rspkf tune' on sample_000:
# setting                    before  after
# process noise of vx, vy       × 1  × 4.8
# beacon: variance of east      × 1   × 87
# beacon: variance of north     × 1  × 1.5
# beacon: c                    0.02   0.02
