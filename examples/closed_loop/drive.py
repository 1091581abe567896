"""Steer a simulated robot by the live filter node, and then by its wheels alone.

python examples/closed_loop/drive.py -o closed_loop.png
"""

import argparse
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from robot import FIX_NOISE, GYRO_NOISE, ROUTE, Readings, Robot, wheel_odometry

from rspkf_ros.cli.children import child, loopback_environment, node_command

REACHED = 0.5
"""Metres from a waypoint."""

_METRES_A_DEGREE = 111_177.8, 76_060.8  # North and east, at the model's datum.
_FIRST_START, _ANSWER = 600.0, 20.0  # Seconds to wait. The first start on a machine compiles.


class LiveFilter:
    """Sends each period's readings to the node, and waits for its odometry."""

    def __init__(self) -> None:
        import rclpy
        from nav_msgs.msg import Odometry
        from rosgraph_msgs.msg import Clock
        from sensor_msgs.msg import Imu, JointState, NavSatFix

        rclpy.init()
        node, self._executor = rclpy.create_node("robot"), rclpy.executors.SingleThreadedExecutor()
        self._executor.add_node(node)
        kinds = {"/clock": Clock, "joint_states": JointState, "imu": Imu, "fix": NavSatFix}
        self._messages = {topic: kind() for topic, kind in kinds.items()}
        self._senders = {
            topic: node.create_publisher(kind, topic, 10) for topic, kind in kinds.items()
        }
        self._answers: list[Any] = []
        node.create_subscription(Odometry, "odometry/filtered", self._answers.append, 10)
        senders = self._senders.values()
        self._wait(lambda: all(one.get_subscription_count() for one in senders), _FIRST_START)
        time.sleep(1.0)  # The node must have found this end too.

    def __call__(self, readings: Readings) -> tuple[complex, float]:
        clock, joints, imu, fix = self._messages.values()
        clock.clock.sec, clock.clock.nanosec = divmod(round((1 + readings.seconds) * 1e9), 10**9)
        joints.header.stamp = imu.header.stamp = fix.header.stamp = clock.clock
        self._senders["/clock"].publish(clock)
        joints.name, joints.position = ["left_wheel", "right_wheel"], readings.angles
        self._exchange("joint_states")
        imu.angular_velocity.z, imu.angular_velocity_covariance[8] = (
            readings.turn_rate,
            GYRO_NOISE**2,
        )
        pose = self._exchange("imu")
        if readings.fix is not None:
            fix.latitude = 47.0 + readings.fix.imag / _METRES_A_DEGREE[0]
            fix.longitude, fix.altitude = 8.0 + readings.fix.real / _METRES_A_DEGREE[1], 400.0
            fix.status.status, fix.position_covariance[::4] = 0, FIX_NOISE**2
            pose = self._exchange("fix")
        heading = 2 * math.atan2(pose.orientation.z, pose.orientation.w)
        return complex(pose.position.x, pose.position.y), heading

    def _exchange(self, topic: str) -> Any:
        self._answers.clear()
        self._senders[topic].publish(self._messages[topic])
        self._wait(lambda: self._answers, _ANSWER)
        return self._answers[-1].pose.pose

    def _wait(self, is_done: Callable[[], object], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() > deadline:
                raise TimeoutError("The filter node does not answer.")
            self._executor.spin_once(timeout_sec=0.05)


def draw(robots: dict[str, Robot], path: Path) -> None:
    """Each robot's true track, and the one that it believed in."""
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (title, robot) in zip(panels, robots.items(), strict=True):
        for name, colour in (("ice", "lightblue"), ("wall", "dimgray")):
            middle, half = robot.model.geom(name).pos[:2], robot.model.geom(name).size[:2]
            axes.add_patch(Rectangle(middle - half, *(2 * half), color=colour, label=name))
        for leg in ROUTE:
            style = "-" if leg.has_fixes else ":"
            axes.add_patch(Circle((leg.goal.real, leg.goal.imag), REACHED, fill=False, ls=style))
        true, believed = np.transpose(robot.track)
        axes.plot(true.real, true.imag, color="C1", label="true")
        axes.plot(believed.real, believed.imag, color="C0", lw=0.8, label="believed")
        axes.set(title=f"Steered by {title}", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panels[0].legend(loc="upper left", ncols=4, title="The dotted waypoints have no fixes")
    figure.savefig(path, dpi=90)


def main() -> int:
    """1 if the filter's robot misses a waypoint."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-o", "--output", type=Path, default=Path("closed_loop.png"))
    parser.add_argument("--force", action="store_true", help="replace the picture")
    parser.add_argument("--seed", type=int, default=0, help="of the sensors' noise")
    parser.add_argument("--domain", type=int, help="the ROS domain, on this machine alone")
    args = parser.parse_args()
    if args.output.exists() and not args.force:
        parser.error(f"{args.output} exists. Name another file, or pass --force.")
    robots = {"the filter": Robot(args.seed), "the wheels": Robot(args.seed)}
    with tempfile.TemporaryDirectory() as scratch:
        env, log = loopback_environment(Path(scratch), args.domain), Path(scratch, "node.log")
        os.environ.clear()
        os.environ.update(env)
        model = Path(__file__).resolve().with_name("model.yaml")
        try:
            with child(node_command("filter_node", {"model_file": model}), env, log):
                filtered = robots["the filter"].follow_route(LiveFilter())
        finally:
            print(f"The node's log:\n{log.read_text()}")
    raw = robots["the wheels"].follow_route(wheel_odometry(*robots["the wheels"].pose))
    print(f"{'Metres from the waypoint':26}filter  wheels")
    for leg, *misses in zip(ROUTE, filtered, raw, strict=True):
        print(f"{leg.name:26}{misses[0]:6.2f}{misses[1]:8.2f}")
    draw(robots, args.output)
    print(f"The wheels spun for {robots['the filter'].spun:.1f} m. Wrote {args.output}.")
    return int(max(filtered) > REACHED)


if __name__ == "__main__":
    sys.exit(main())
