# NOT YET RUN: written for the official ROS images, but never tried on them or on GitHub.
name: ROS images (not yet run)

on: [push, pull_request]

permissions:
  contents: read

jobs:
  colcon:
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy, kilted]
    runs-on: ubuntu-latest
    container: ros:${{ matrix.distro }}-ros-base
    timeout-minutes: 30
    env:
      PIP_BREAK_SYSTEM_PACKAGES: "1"
      OPENBLAS_NUM_THREADS: "1"
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/rspkf_ros
      - name: Install dependencies
        run: |
          apt-get update
          apt-get install -y python3-pip
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install -y --from-paths src --ignore-src --rosdistro "$ROS_DISTRO"
          # The tools' packages and the tests' oracles. The distribution's messages need NumPy 1.
          python3 -m pip install "numpy>=1.26,<2" src/rspkf_ros filterpy==2.0.0 evo distributed
          python3 -m pip uninstall -y rspkf_ros
      - name: Build
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          colcon build
      - name: Test
        run: |
          source install/setup.bash
          rspkf demo
          cd src/rspkf_ros
          python3 -m pytest -n 2
