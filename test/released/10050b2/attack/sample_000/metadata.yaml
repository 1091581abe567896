rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data:
    rspkf_attack: "{\n  \"seed\": 1,\n  \"samples\": 1,\n  \"nominal\": false,\n \
      \ \"fault\": null,\n  \"fault_sensor\": null,\n  \"fault_time\": null,\n  \"\
      fault_size\": null,\n  \"sampler\": \"default\",\n  \"chains\": 4,\n  \"burn_in\"\
      : null,\n  \"thin\": null,\n  \"max_iterations\": null,\n  \"leg_seconds\":
      1.0,\n  \"rate\": null,\n  \"steps\": 30,\n  \"like\": \"route/sample_000\"\
      ,\n  \"inputs\": {},\n  \"normaliser\": {\n    \"method\": \"auto\",\n    \"\
      nodes\": null,\n    \"initial\": 100,\n    \"accuracy\": 0.002,\n    \"cap\"\
      : 1000,\n    \"bounded\": false\n  },\n  \"diagnostics\": {\n    \"sampler\"\
      : \"default\",\n    \"proposal\": \"feedback\",\n    \"burn_in\": 10,\n    \"\
      thin\": 31,\n    \"step\": 1.0,\n    \"acceptance\": 1.0,\n    \"ess\": 1.0,\n\
      \    \"chain_ess\": 64.57660719641163,\n    \"mixed\": true,\n    \"bounded\"\
      : false,\n    \"warnings\": [],\n    \"chains\": 4,\n    \"iterations\": 41,\n\
      \    \"r_hat\": 1.0532121866638664\n  }\n}"
    rspkf_model: "/**:\n  ros__parameters:\n    states: x y vx vy\n    initial:\n\
      \      mean:\n        vx: 1.0\n        vy: 0.5\n      variance:\n        x:
      0.25\n        \"y\": 0.25\n        vx: 0.01\n        vy: 0.01\n    process:\n\
      \      derivative:\n        x: vx\n        \"y\": vy\n        vx: 0\n      \
      \  vy: 0\n      noise:\n        vx: 0.001\n        vy: 0.001\n    sensors:\n\
      \      beacon:\n        topic: position\n        type: geometry_msgs/msg/PointStamped\n\
      \        channels:\n          east:\n            field: point.x\n          \
      \  model: x\n            variance: 0.25\n          north:\n            field:
      point.y\n            model: \"y\"\n            variance: 0.25\n    filter:\n\
      \      tolerance: 0.02\n    outputs:\n      odometry:\n        frame: map\n\
      \        values:\n          x: x\n          \"y\": \"y\"\n"
    rspkf_sample: '0'
  duration:
    nanoseconds: 2900000000
  files:
  - duration:
      nanoseconds: 2900000000
    message_count: 63
    path: sample_000.mcap
    starting_time:
      nanoseconds_since_epoch: 1700000000000000000
  message_count: 63
  relative_file_paths:
  - sample_000.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1700000000000000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 30
    topic_metadata:
      name: /position
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/PointStamped
      type_description_hash: 
        RIHS01_4c0296af86e01e562e9e0405d138a01537247580076c58ea38d7923ac1045897
  - message_count: 30
    topic_metadata:
      name: /ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/JointState
      type_description_hash: 
        RIHS01_a13ee3a330e346c9d87b5aa18d24e11690752bd33a0350f11c5882bc9179260e
  - message_count: 3
    topic_metadata:
      name: /rspkf/leg_start
      offered_qos_profiles: ''
      serialization_format: cdr
      type: std_msgs/msg/String
      type_description_hash: 
        RIHS01_df668c740482bbd48fb39d76a70dfd4bd59db1288021743503259e948f6b1a18
  version: 8
