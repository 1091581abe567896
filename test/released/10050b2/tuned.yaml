/**:
  ros__parameters:
    preset: planar
    tables:
      map:
        a: [-20.0, -20.0]
        b: [25.0, -15.0]
        c: [20.0, 25.0]
        d: [-15.0, 20.0]
    sensors:
      odom:
        kind: odometry
        default_variance:
          vx: 0.0009
          vyaw: 0.0004
        topic: odom
        factor: {vx: 0.90766}
      imu:
        kind: imu
        use: vyaw
        default_variance: 0.0001
        topic: imu
      position:
        kind: point
        default_variance: 0.0025000000000000005
        topic: position
        tolerance: 0.0
      uwb:
        kind: range
        anchors: map
        default_variance: 0.010000000000000002
        topic: uwb
        factor: {range: 0.95272}
        offset: {range: 0.81221}
        anchor_bias: {b: 0.47948}
        tolerance: 0.0
    process:
      noise_scale: {x: 0.25, "y": 0.25, yaw: 0.69, vx: 0.044}

# Changed by 'rspkf tune' on rover:
# calibration            before              found  outcome
# odom: factor of vx          1    0.9077 ± 0.0017     kept
# uwb: factor of range        1  0.95272 ± 0.00046     kept
# uwb: offset of range        0    0.812 ± 0.012 m     kept
# uwb: anchor_bias of b       0    0.479 ± 0.015 m     kept
#
# setting                               before         after
# process noise of x, y                    × 1        × 0.25
# process noise of yaw                     × 1        × 0.69
# process noise of vx                      × 1       × 0.044
# process noise of vyaw                    × 1           × 1
# process noise of imu_bias_vyaw           × 1           × 1
# odom: variance of vx                     × 1           × 1
# imu: variance of vyaw                    × 1           × 1
# position: variance of x, y               × 1           × 1
# uwb: variance of range                   × 1           × 1
# odom: c                         the preset's  the preset's
# position: c                     the preset's             0
# uwb: c                          the preset's             0
