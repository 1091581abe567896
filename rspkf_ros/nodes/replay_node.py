"""The `replay_node` executable."""

import sys

from rspkf_ros.nodes.lifetime import run_process, start_ros

_INTERRUPTED = 130  # A test that was cut short has not passed.


def _work() -> int:
    # Imported late, so that BLAS threads are off and signals are handled by then.
    from rclpy.node import Node

    from rspkf_ros.analysis.replay.replay_keys import REPLAY
    from rspkf_ros.nodes.lifetime import log_through
    from rspkf_ros.nodes.parameters import own_settings, take_overrides
    from rspkf_ros.nodes.replay.campaign import run_campaign

    start_ros(sys.argv)
    node = Node("replay", automatically_declare_parameters_from_overrides=True)
    log_through(node)
    given = take_overrides(node)
    given.pop("use_sim_time", None)
    return run_campaign(node, own_settings(node, given, REPLAY))


def main() -> int:
    """Play the bags, and exit with the verdict."""
    return run_process(_work, _INTERRUPTED)


if __name__ == "__main__":
    sys.exit(main())
