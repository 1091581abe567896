# Robot 3 of the UTIAS MRCLAM set 4 (Leung and others): commanded speeds, and a camera that
# sights landmarks. Put the recording's map beside this file, as rows of id, x and y.
/**:
  ros__parameters:
    accept_leg_starts: false
    states: x y yaw
    angles: yaw
    tables:
      landmark: mrclam_map.csv
    initial:
      mean: {x: 1.298, "y": 1.883, yaw: 2.829}
      variance: 0.01
    inputs:
      wheels:
        topic: wheels
        type: geometry_msgs/msg/TwistStamped
        read: {v: twist.linear.x, w: twist.angular.z}
    process:
      derivative: {x: v*cos(yaw), "y": v*sin(yaw), yaw: w}
      noise: {x: 1.0e-4, "y": 1.0e-4, yaw: 1.0e-3}
    sensors:
      camera:
        topic: landmarks
        type: sighting_msgs/msg/SightingArray
        each: sightings
        read: {id: id}  # Ids 1 to 5 are other robots. They are not in the map, so are skipped.
        define:
          east: landmark[id][0] - x
          north: landmark[id][1] - y
        channels:
          range:
            field: range
            model: hypot(east, north)
            variance: 0.135**2
          bearing:
            field: bearing
            model: atan2(north, east) - yaw
            variance: 0.013**2
            angle: true
    filter:
      rule: cubature
      tolerance: 1.0e-4
    outputs:
      odometry:
        frame: map
        child_frame: base_link
        values: {x: x, "y": "y", yaw: yaw, vx: v, vyaw: w}
