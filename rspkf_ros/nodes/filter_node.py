"""The `filter_node` executable."""

import gc
import logging
import sys

from rspkf_ros.errors import RspkfError
from rspkf_ros.nodes.lifetime import BAD_INPUT, run_process, start_ros


def _work() -> int:
    # Each message class would load ROS's code generator, which takes 8 MB, and does without it.
    sys.modules.setdefault("rosidl_generator_py.generate_py_impl", None)  # type: ignore[arg-type]
    # Imported late, so that BLAS threads are off and signals are handled by then.
    from rspkf_ros.jit.footprint import shed_compiler
    from rspkf_ros.nodes.filter.managed_filter import ManagedFilter
    from rspkf_ros.nodes.filter.model_source import parameter_files, without_files

    try:
        start_ros(sys.argv)
    except RspkfError:
        if not parameter_files(sys.argv):
            raise
        # ROS refuses much that the commands read, such as `[x, y]` and `[0.1, 0]`.
        start_ros(without_files(sys.argv))
        logging.getLogger("rspkf").info("ROS cannot parse a parameter file. Reading it directly.")
    node = ManagedFilter(sys.argv)
    if not node.start():
        return BAD_INPUT
    shed_compiler()
    # The collector would otherwise walk all that the start has made between two messages.
    gc.freeze()
    node.dispatcher.run()
    node.save_last_state()
    node.destroy_node()
    return 0


def main() -> int:
    """Run until SIGINT or SIGTERM."""
    return run_process(_work)


if __name__ == "__main__":
    sys.exit(main())
