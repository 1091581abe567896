/**:
  ros__parameters:
    states: x v
    initial: {variance: 1.0}
    process:
      derivative: {x: v}
      noise: {v: 1.0e-4}
    sensors:
      beacon:
        topic: position
        type: geometry_msgs/msg/PointStamped
        channels:
          east: {field: point.x, model: x, variance: 25.0}
    filter: {adaptive: true}
