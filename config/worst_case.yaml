# The paper's first worst-case model. Its second has pole 1.2 and frequency 1.
/**:
  ros__parameters:
    accept_leg_starts: false
    states: x1 x2
    constants: {pole: 0.95, frequency: 2.0}
    initial:
      mean: {x1: 0.0, x2: 0.0}
      variance: {x1: 1.0, x2: 1.0}
    process:
      period: 1.0
      next:
        x1: 0.2*x1 + x2 + 0.5*cos(frequency*x2) - 1
        x2: pole*x2
      noise: {x1: 1.0, x2: 1.0}
    sensors:
      output:
        topic: output
        type: geometry_msgs/msg/PointStamped
        channels:
          y1: {field: point.x, model: x1 + 0.1*(sqrt(1 + x2**2) - 1), variance: 1.0}
          y2: {field: point.y, model: 0.1*x1 - 0.1*x2, variance: 1.0}
    filter:
      rule: unscented
      alpha: 0.5
      beta: 2.0
      kappa: 1.0
      tolerance: 2.0e-4
      weighting: identity
