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
      silent: t > heard_at + 5.0
    initial:
      variance:
        x: 100000000000000.0
        "y": 100000000000000.0
        yaw: 3.2899
        vx: 25.0
        vyaw: 4.0
        imu_bias_vyaw: 0.0025
      mean:
        imu_bias_vyaw: 0.0
    process:
      derivative:
        x: "0 if parked else vx*cos(yaw) - 0*sin(yaw)"
        "y": "0 if parked else vx*sin(yaw) + 0*cos(yaw)"
        yaw: "0 if parked else vyaw"
        vx: "-vx if silent else 0"
        vyaw: "-vyaw*(20 if parked else 1 if silent else 0)"
      noise_form: integrated
      noise:
        x: "0 if parked else 0.002*norm(velocity) + 1e-8"
        "y": "0 if parked else 0.002*norm(velocity) + 1e-8"
        yaw: "0 if parked else 0.0001*(abs(vyaw) + norm(velocity)) + 1e-8"
        vx: 1.0
        vyaw: 2.0
        imu_bias_vyaw: 1.0e-09
      mean: centre
    body:
      heading: yaw
      drives_forwards: true
      velocity: velocity
      still_speed: 0.001
      position: x y
      search: true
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
        position: "geodetic(vector(position[0], position[1], fix_height), vector(datum_latitude, datum_longitude, datum_altitude))"
        when: has_datum
    sensors:
      odom:
        topic: odom
        type: nav_msgs/msg/Odometry
        gate: soft
        read:
          twist_covariance: "twist.covariance[0:36]"
          linear: [twist.twist.linear.x, twist.twist.linear.y, twist.twist.linear.z]
          angular: [twist.twist.angular.x, twist.twist.angular.y, twist.twist.angular.z]
        define:
          point_velocity: velocity + cross(spin, lever)
          travel_read: rotate(mount, linear)
          spin_read: rotate(mount, angular)
          vx_row: vector(unrotate(mount, vector(1, 0, 0)), vector(0, 0, 0))
          vx_variance: project(twist_covariance, vx_row, vx_row)
          vyaw_row: vector(vector(0, 0, 0), unrotate(mount, vector(0, 0, 1)))
          vyaw_variance: project(twist_covariance, vyaw_row, vyaw_row)
          turning: "odom_turning + (min(3*interval, 1) or 1)*(spin_read[2] - odom_turning)"
          tells_turns: "odom_has_turned or spin_read[2] != 0"
          straight: "tells_turns and abs(odom_turning) < 0.02 and abs(spin_read[2]) < 0.1 and abs(velocity[0]) > 0.05"
        channels:
          vx:
            value: "travel_read[0]"
            model: "point_velocity[0]"
            group: linear
          vyaw:
            value: "spin_read[2]"
            model: "spin[2]"
            group: angular
            when: t >= gyro_until or (straight and t - odom_turned_at > 1.0)
        keep:
          odom_turning: turning
          odom_has_turned: tells_turns
          odom_turned_at: odom_turned_at if straight else t
        mount_frame: child_frame_id
        reports:
          values:
            vx: "vector(travel_read[0], vx_variance)"
            vy: "vector(travel_read[1], 0)"
            vz: "vector(travel_read[2], 0)"
            vroll: "vector(spin_read[0], 0)"
            vpitch: "vector(spin_read[1], 0)"
            vyaw: "vector(spin_read[2], vyaw_variance)"
          device: odometer
        covariance:
        - vx_variance
        - project(twist_covariance, vx_row, vyaw_row)
        - project(twist_covariance, vyaw_row, vx_row)
        - vyaw_variance
      imu:
        topic: imu
        type: sensor_msgs/msg/Imu
        tolerance: 0.0
        gate: soft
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
            model: "(0 if parked else spin[2]) + imu_bias_vyaw"
            variance: vyaw_variance
            when: has_gyro
            group: gyro
        keep:
          gyro_until: t + clip(3*interval, 0.1, 3.0) if has_gyro else gyro_until
        start:
          imu_bias:
            when: has_gyro
            mean:
              imu_bias_vyaw: imu_bias_vyaw
            variance:
              imu_bias_vyaw: "min(0.0001 + 2*(rate[2]**2), 0.0025)"
            fuse: true
        when: has_gyro
        reports:
          values:
            vyaw: "vector(rate[2], vyaw_variance if has_gyro else -1)"
            vroll: "vector(rate[0], 0 if has_gyro else -1)"
            vpitch: "vector(rate[1], 0 if has_gyro else -1)"
          device: imu
          biases:
            vyaw: imu_bias_vyaw
      fix:
        topic: fix
        type: sensor_msgs/msg/NavSatFix
        gate: soft
        read:
          place: [latitude, longitude, altitude]
          fix_status: status.status
          stated: "position_covariance[0:9]"
          stated_type: position_covariance_type?
        define:
          fix_covariance: "stated if stated_type or min(stated[0], stated[4]) > 0 else 0*stated"
          has_altitude: "isfinite(place[2])"
          first_datum: [47.0, 8.0, 400.0]
          datum: vector(datum_latitude, datum_longitude, datum_altitude) if has_datum else first_datum
          height: "place[2] if has_altitude else datum[2]"
          seen_position: "enu(vector(place[0], place[1], height), datum)"
          turn: rpy(0, 0, 0)
          shift: vector(0, 0, 0)
          world_position: shift + rotate(turn, seen_position)
          predicted: position + rotate(orientation, lever)
          base_position: world_position - rotate(orientation, lever)
          x_row: unrotate(turn, vector(1, 0, 0))
          x_variance: project(fix_covariance, x_row, x_row)
          y_row: unrotate(turn, vector(0, 1, 0))
          y_variance: project(fix_covariance, y_row, y_row)
        channels:
          x:
            value: "world_position[0]"
            model: "predicted[0]"
            group: position
            watch: true
          "y":
            value: "world_position[1]"
            model: "predicted[1]"
            group: position
            watch: true
        keep:
          datum_latitude: "datum[0]"
          datum_longitude: "datum[1]"
          datum_altitude: "datum[2]"
          has_datum: 1
          fix_height: "seen_position[2]"
        reports:
          values:
            x: "vector(base_position[0], x_variance)"
            "y": "vector(base_position[1], y_variance)"
        valid: "fix_status != -1 and (place[0] or place[1]) and abs(place[0]) <= 90 and abs(place[1]) <= 360 and not abs(place[2]) > 1e7"
        covariance:
        - x_variance
        - project(fix_covariance, x_row, y_row)
        - project(fix_covariance, y_row, x_row)
        - y_variance
    persist: [datum_latitude, datum_longitude, datum_altitude, has_datum]
    filter:
      tolerance: "0.01*min(interval, 1)**2"
