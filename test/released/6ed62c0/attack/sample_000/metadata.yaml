rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data:
    rspkf_attack: "{\n  \"seed\": 1,\n  \"samples\": 1,\n  \"sampler\": \"default\"\
      ,\n  \"nominal\": false,\n  \"fault\": null,\n  \"chains\": 4,\n  \"burn_in\"\
      : null,\n  \"thin\": null,\n  \"max_iterations\": null,\n  \"steps\": 30,\n\
      \  \"like\": null,\n  \"rate\": null,\n  \"inputs\": {},\n  \"normaliser\":
      {\n    \"method\": \"auto\",\n    \"nodes\": null,\n    \"initial\": 100,\n\
      \    \"accuracy\": 0.002,\n    \"cap\": 1000\n  },\n  \"diagnostics\": {\n \
      \   \"sampler\": \"default\",\n    \"proposal\": \"innovations\",\n    \"burn_in\"\
      : 20,\n    \"thin\": 50,\n    \"step\": 1.0,\n    \"acceptance\": 1.0,\n   \
      \ \"ess\": 1.0,\n    \"chain_ess\": 134.46124181648491,\n    \"mixed\": true,\n\
      \    \"warnings\": [],\n    \"chains\": 4,\n    \"iterations\": 70,\n    \"\
      r_hat\": 1.0268108827213076\n  }\n}"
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
    message_count: 60
    path: sample_000.mcap
    starting_time:
      nanoseconds_since_epoch: 1700000000000000000
  message_count: 60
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
  version: 8
