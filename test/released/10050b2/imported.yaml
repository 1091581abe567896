# Converted from robot_localization.
# The filter is as theirs, with tolerance 0 and no bias states. For the robust step, run 'rspkf tune' on a recording. docs/migration.md lists the lesser differences.
# As in theirs, a covariance of zero counts as constants.least_variance: near certainty.
# vx vy vyaw ax: each starts from its own first measurement. robot_localization copies only the very first message into its state.
# With no measurement for 10 s the outputs pause, where theirs drift on.
# Start it with: ros2 launch rspkf_ros filter.launch.py params_file:=imported.yaml
/**:
  ros__parameters:
    states: x y yaw vx vy vyaw ax ay
    angles: yaw
    constants:
      gravity: 9.80665
      least_variance: 1.0e-09
    define:
      base_position: vector(x, y, 0)
      base_orientation: rpy(0, 0, yaw)
      velocity: vector(vx, vy, 0)
      spin: vector(0, 0, vyaw)
      acceleration: vector(ax, ay, 0)
      travel: rotate(base_orientation, velocity)
    initial:
      variance:
        x: 1.0e-09
        "y": 1.0e-09
        yaw: 1.0e-09
        vx: 1000.0
        vy: 1000.0
        vyaw: 10.0
        ax: 10.0
        ay: 1.0e-09
    process:
      derivative:
        x: "travel[0]"
        "y": "travel[1]"
        yaw: vyaw
        vx: ax
        vy: ay
      noise:
        x: 0.05
        "y": 0.05
        yaw: 0.06
        vx: 0.025
        vy: 0.025
        vyaw: 0.02
        ax: 0.01
        ay: 0.01
      mean: centre
    filter:
      rule: unscented
      alpha: 0.01
      beta: 0.0
      tolerance: 0.0
    outputs:
      odometry:
        values:
          x: x
          "y": "y"
          yaw: yaw
          vx: vx
          vy: vy
          vyaw: vyaw
        frame: odom
        child_frame: base_link
      tf:
        publish: true
        time_offset: 0.0
      rate: 30.0
      predict_after: 0.033333
      predict_for: 10.0
    sensors:
      odom0:
        topic: odom
        type: nav_msgs/msg/Odometry
        mount_frame: child_frame_id
        gate: 0.999984559501709
        recover_after: 0.0
        read:
          linear: [twist.twist.linear.x, twist.twist.linear.y, twist.twist.linear.z]
          angular: [twist.twist.angular.x, twist.twist.angular.y, twist.twist.angular.z]
          twist_noise: "twist.covariance[0:36]"
        define:
          up: unrotate(mount, vector(0, 0, 1))
        channels:
          vx:
            value: "linear[0]"
            model: "unrotate(mount, velocity + cross(spin, lever))[0]"
            variance: "max(abs(twist_noise[0]), least_variance)"
            when: "abs(up[0]) < 0.87"
          vy:
            value: "linear[1]"
            model: "unrotate(mount, velocity + cross(spin, lever))[1]"
            variance: "max(abs(twist_noise[7]), least_variance)"
            when: "abs(up[1]) < 0.87"
          vyaw:
            value: "angular[2]"
            model: "unrotate(mount, spin)[2]"
            variance: "max(abs(twist_noise[35]), least_variance)"
            when: "abs(up[2]) > 0.5"
      imu0:
        topic: imu
        type: sensor_msgs/msg/Imu
        read:
          angular: [angular_velocity.x, angular_velocity.y, angular_velocity.z]
          twist_noise: "angular_velocity_covariance[0:9]"
          force: [linear_acceleration.x, linear_acceleration.y, linear_acceleration.z]
          force_noise: "linear_acceleration_covariance[0:9]"
          seen_parts: [orientation.x, orientation.y, orientation.z, orientation.w]
          pose_noise: "orientation_covariance[0:9]"
        define:
          up: unrotate(mount, vector(0, 0, 1))
          seen: quaternion(seen_parts) if norm(seen_parts) > 0.5 else rpy(0, 0, 0)
          tilt: "seen if pose_noise[0] != -1 and norm(seen_parts) > 0.5 else base_orientation*mount"
          felt: force - unrotate(mount, cross(spin, cross(spin, lever))) - unrotate(tilt, vector(0, 0, gravity))
        channels:
          vyaw:
            value: "angular[2]"
            model: "unrotate(mount, spin)[2]"
            variance: "max(abs(twist_noise[8]), least_variance)"
            when: "twist_noise[0] != -1 and abs(up[2]) > 0.5"
          ax:
            value: "felt[0]"
            model: "unrotate(mount, vector(ax, ay, 0))[0]"
            variance: "max(abs(force_noise[0]), least_variance)"
            when: "force_noise[0] != -1 and abs(up[0]) < 0.87"
