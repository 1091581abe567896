/**:
  ros__parameters:
    states: [x, "y", yaw, vx, vyaw, imu_bias_vyaw]
    angles: [yaw]
    define:
      position: vector(x, y, 0)
      orientation: rpy(0, 0, yaw)
      velocity: vector(vx, 0, 0)
      spin: vector(0, 0, vyaw)
      parked: t < parked_until
      silent: t > heard_until
    initial:
      variance:
        x: 10000.0
        "y": 10000.0
        yaw: 1.0e-09
        vx: 25.0
        vyaw: 4.0
        imu_bias_vyaw: 0.0001
      mean:
        imu_bias_vyaw: 0.0
    process:
      derivative:
        x: "0 if parked else vx*cos(yaw) - 0*sin(yaw)"
        "y": "0 if parked else vx*sin(yaw) + 0*cos(yaw)"
        yaw: "0 if parked else vyaw"
        vx: "-vx if silent else 0"
        vyaw: "-vyaw if silent else 0"
      noise:
        x: "0 if parked else 0.002*norm(velocity) + 1e-8"
        "y": "0 if parked else 0.002*norm(velocity) + 1e-8"
        yaw: "0 if parked else 0.0001*(abs(vyaw) + norm(velocity)) + 1e-8"
        vx: 1.0
        vyaw: 2.0
        imu_bias_vyaw: 1.0e-09
      mean: centre
    outputs:
      odometry:
        values:
          x: x
          "y": "y"
          yaw: yaw
          vx: vx
          vyaw: vyaw
        frame: map
      fix:
        position: geodetic(position, vector(datum_latitude, datum_longitude, datum_altitude))
        when: has_datum
    sensors:
      odom:
        topic: odom
        type: nav_msgs/msg/Odometry
        gate: 0.99999
        read:
          twist_covariance: "twist.covariance[0:36]"
          linear: [twist.twist.linear.x, twist.twist.linear.y, twist.twist.linear.z]
          angular: [twist.twist.angular.x, twist.twist.angular.y, twist.twist.angular.z]
        define:
          point_velocity: velocity + cross(spin, lever)
          vx_row: vector(unrotate(mount, vector(1, 0, 0)), vector(0, 0, 0))
          vx_variance: project(twist_covariance, vx_row, vx_row)
          vyaw_row: vector(vector(0, 0, 0), unrotate(mount, vector(0, 0, 1)))
          vyaw_variance: project(twist_covariance, vyaw_row, vyaw_row)
        channels:
          vx:
            value: "rotate(mount, linear)[0]"
            model: "point_velocity[0]"
            group: twist
          vyaw:
            value: "rotate(mount, angular)[2]"
            model: "spin[2]"
            group: twist
        keep:
          parked_until: "t + 1.0 if norm(linear) < 0.001 and norm(angular) < 0.001 and abs(spin[2]) < 0.05 else 0"
          heard_until: t + 5.0
        mount_frame: child_frame_id
        covariance:
        - vx_variance
        - project(twist_covariance, vx_row, vyaw_row)
        - project(twist_covariance, vyaw_row, vx_row)
        - vyaw_variance
      imu:
        topic: imu
        type: sensor_msgs/msg/Imu
        tolerance: 0.0
        gate: 0.99999
        read:
          seen_orientation_parts: [orientation.x, orientation.y, orientation.z, orientation.w]
          gyro: [angular_velocity.x, angular_velocity.y, angular_velocity.z]
          accelerometer: [linear_acceleration.x, linear_acceleration.y, linear_acceleration.z]
          orientation_covariance: "orientation_covariance[0:9]"
          gyro_covariance: "angular_velocity_covariance[0:9]"
          accelerometer_covariance: "linear_acceleration_covariance[0:9]"
        define:
          has_orientation: "orientation_covariance[0] != -1"
          has_gyro: "gyro_covariance[0] != -1"
          has_accelerometer: "accelerometer_covariance[0] != -1"
          seen_orientation: quaternion(seen_orientation_parts)
          rate: rotate(mount, gyro)
          force: rotate(mount, accelerometer)
          vyaw_row: unrotate(mount, vector(0, 0, 1))
          vyaw_variance: project(gyro_covariance, vyaw_row, vyaw_row)
        channels:
          vyaw:
            value: "rate[2]"
            model: "(0 if parked and abs(rate[2]) < 0.05 else spin[2]) + imu_bias_vyaw"
            variance: vyaw_variance
            when: has_gyro
            group: gyro
        keep:
          heard_until: t + 5.0
      fix:
        topic: fix
        type: sensor_msgs/msg/NavSatFix
        gate: 0.99999
        read:
          place: [latitude, longitude, altitude]
          fix_status: status.status
          fix_covariance: "position_covariance[0:9]"
        define:
          has_altitude: "isfinite(place[2])"
          datum: [47.0, 8.0, 400.0]
          height: "place[2] if has_altitude else datum[2]"
          seen_position: "enu(vector(place[0], place[1], height), datum)"
          turn: rpy(0, 0, 0)
          shift: vector(0, 0, 0)
          world_position: shift + rotate(turn, seen_position)
          predicted: position + rotate(orientation, lever)
          x_row: unrotate(turn, vector(1, 0, 0))
          x_variance: project(fix_covariance, x_row, x_row)
          y_row: unrotate(turn, vector(0, 1, 0))
          y_variance: project(fix_covariance, y_row, y_row)
          base_position: world_position - rotate(orientation, lever)
          first_seen: vector(fix_first_x, fix_first_y, fix_first_z) if fix_begun and not parked else world_position
          moved: world_position - first_seen
          distance: "hypot(moved[0], moved[1])"
          scatter: x_variance + y_variance
          far_enough: distance > max(1, 4*sqrt(scatter))
          new_lever: rotate(rpy(0, 0, correction)*orientation, lever)
          first_reckoned: vector(fix_start_x, fix_start_y, fix_start_z) if fix_begun and not parked else predicted if fix_begun else world_position
          reckoned: predicted - first_reckoned
          correction: "atan2(moved[1], moved[0]) - atan2(reckoned[1], reckoned[0])"
        channels:
          x:
            value: "world_position[0]"
            model: "predicted[0]"
            when: heading_started
            group: position
          "y":
            value: "world_position[1]"
            model: "predicted[1]"
            when: heading_started
            group: position
        keep:
          datum_latitude: "datum[0]"
          datum_longitude: "datum[1]"
          datum_altitude: "datum[2]"
          has_datum: 1
          fix_first_x: "(first_seen)[0]"
          fix_first_y: "(first_seen)[1]"
          fix_first_z: "(first_seen)[2]"
          fix_begun: "1"
          fix_start_x: "(first_reckoned)[0]"
          fix_start_y: "(first_reckoned)[1]"
          fix_start_z: "(first_reckoned)[2]"
          heard_until: t + 5.0
        start:
          x:
            when: "1"
            mean:
              x: "base_position[0]"
            variance:
              x: x_variance + dot(lever, lever)
          "y":
            when: "1"
            mean:
              "y": "base_position[1]"
            variance:
              "y": y_variance + dot(lever, lever)
          heading:
            when: far_enough and norm(reckoned) > distance/2
            mean:
              yaw: wrap(yaw + correction)
              x: "world_position[0] - new_lever[0]"
              "y": "world_position[1] - new_lever[1]"
            variance:
              yaw: "0.01 + 2*scatter/distance**2"
              x: x_variance + 0.1*dot(lever, lever)
              "y": y_variance + 0.1*dot(lever, lever)
        valid: "fix_status != -1 and (fix_status >= 0 or place[0] or place[1]) and abs(place[0]) <= 90 and abs(place[1]) <= 360 and not abs(place[2]) > 1e7"
        covariance:
        - x_variance
        - project(fix_covariance, x_row, y_row)
        - project(fix_covariance, y_row, x_row)
        - y_variance
    persist: [datum_latitude, datum_longitude, datum_altitude, has_datum]
    filter:
      tolerance: 0.0001
