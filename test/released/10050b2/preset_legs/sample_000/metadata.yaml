rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data:
    rspkf_attack: "{\n  \"seed\": 1,\n  \"samples\": 1,\n  \"nominal\": false,\n \
      \ \"fault\": null,\n  \"fault_sensor\": null,\n  \"fault_time\": null,\n  \"\
      fault_size\": null,\n  \"sampler\": \"default\",\n  \"chains\": 4,\n  \"burn_in\"\
      : null,\n  \"thin\": null,\n  \"max_iterations\": null,\n  \"leg_seconds\":
      1.0,\n  \"rate\": null,\n  \"steps\": 30,\n  \"like\": \"short\",\n  \"inputs\"\
      : {},\n  \"normaliser\": {\n    \"method\": \"auto\",\n    \"nodes\": null,\n\
      \    \"initial\": 100,\n    \"accuracy\": 0.002,\n    \"cap\": 1000,\n    \"\
      bounded\": false\n  },\n  \"diagnostics\": {\n    \"sampler\": \"default\",\n\
      \    \"proposal\": \"feedback\",\n    \"burn_in\": 10,\n    \"thin\": 31,\n\
      \    \"step\": 1.0,\n    \"acceptance\": 0.9838709677419355,\n    \"ess\": 1.0,\n\
      \    \"chain_ess\": 40.80391285722885,\n    \"mixed\": true,\n    \"bounded\"\
      : false,\n    \"warnings\": [],\n    \"chains\": 4,\n    \"iterations\": 41,\n\
      \    \"r_hat\": 1.0643853524325315,\n    \"monte_carlo_r\": {\n      \"min\"\
      : 163,\n      \"lower_quartile\": 293,\n      \"median\": 315,\n      \"upper_quartile\"\
      : 337,\n      \"max\": 528\n    }\n  }\n}"
    rspkf_model: "/**:\n  ros__parameters:\n    preset: planar\n    datum: [47.0,
      8.0, 400.0]\n    sensors:\n      odom:\n        kind: odometry\n        topic:
      odom\n      imu:\n        kind: imu\n        topic: imu\n      fix:\n      \
      \  kind: fix\n        topic: fix\n"
    rspkf_sample: '0'
  duration:
    nanoseconds: 5800000000
  files:
  - duration:
      nanoseconds: 5800000000
    message_count: 126
    path: sample_000.mcap
    starting_time:
      nanoseconds_since_epoch: 1002200000000
  message_count: 126
  relative_file_paths:
  - sample_000.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1002200000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 30
    topic_metadata:
      name: /odom
      offered_qos_profiles: ''
      serialization_format: cdr
      type: nav_msgs/msg/Odometry
      type_description_hash: 
        RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0
  - message_count: 30
    topic_metadata:
      name: /imu
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/Imu
      type_description_hash: 
        RIHS01_7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b
  - message_count: 30
    topic_metadata:
      name: /fix
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/NavSatFix
      type_description_hash: 
        RIHS01_62223ab3fe210a15976021da7afddc9e200dc9ec75231c1b6a557fc598a65404
  - message_count: 30
    topic_metadata:
      name: /ground_truth
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/JointState
      type_description_hash: 
        RIHS01_a13ee3a330e346c9d87b5aa18d24e11690752bd33a0350f11c5882bc9179260e
  - message_count: 6
    topic_metadata:
      name: /rspkf/leg_start
      offered_qos_profiles: ''
      serialization_format: cdr
      type: std_msgs/msg/String
      type_description_hash: 
        RIHS01_df668c740482bbd48fb39d76a70dfd4bd59db1288021743503259e948f6b1a18
  version: 8
