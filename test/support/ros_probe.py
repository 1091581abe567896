"""A real rclpy node for tests. It shares no code with the nodes under test."""

import json
import time
from contextlib import ExitStack

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from ros_support import Child
from std_srvs.srv import Trigger

from rspkf_ros.cli.children import node_command
from rspkf_ros.parameters.parameter_file import format_parameters

BEST_EFFORT = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def fill(message, values):
    """Set a message's fields from nested dicts."""
    for name, value in values.items():
        present = getattr(message, name)
        if isinstance(value, dict):
            fill(present, value)
        else:
            setattr(message, name, float(value) if isinstance(present, float) else value)
    return message


def nanoseconds(stamp):
    return stamp.sec * 10**9 + stamp.nanosec


class Probe(ExitStack):
    def __init__(self, folder):
        super().__init__()
        rclpy.init()
        self.callback(rclpy.shutdown)
        self.folder, self.node = folder, rclpy.create_node("probe")
        self.executor = rclpy.executors.SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self._diagnostics = None

    def start(self, settings, ready="Ready", **parameters):
        """The filter node's process, once it prints `ready`."""
        path = self.folder / "model.yaml"
        path.write_text(format_parameters(settings))
        command = node_command("filter_node", {"model_file": path, **parameters})
        child = self.enter_context(Child(command, own_group=False))
        child.wait_for(ready)
        return child

    def until(self, condition, seconds=30):
        """Spin until `condition` gives something true, and return that."""
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, "It did not happen in time."
            self.executor.spin_once(timeout_sec=0.02)
        return result

    def listen(self, kind, topic):
        """A list that grows with the topic's messages."""
        heard = []
        self.node.create_subscription(kind, topic, heard.append, 1000)
        return heard

    def publisher(self, kind, topic, qos=100):
        """A function that publishes nested dicts."""
        publisher = self.node.create_publisher(kind, topic, qos)
        return lambda values: publisher.publish(
            fill(kind(), values) if isinstance(values, dict) else values
        )

    def call(self, kind, name, request=None):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        time.sleep(0.1)  # The reply's own topic must be matched too.
        future = client.call_async(request or kind.Request())
        self.until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def trigger(self, name):
        return self.call(Trigger, f"/rspkf/{name}")

    def connect(self):
        """Wait until the filter knows of all that this node publishes and listens to."""

        def matched():
            status = json.loads(self.trigger("status").message)
            sending = {end.topic_name for end in self.node.publishers}
            inputs = [e["publishers"] for e in status["inputs"].values() if e["name"] in sending]
            hearing = {end.topic_name for end in self.node.subscriptions}
            outputs = [e["subscribers"] for e in status["outputs"].values() if e["name"] in hearing]
            return all("/probe" in names for names in inputs + outputs)

        self.until(matched)
        time.sleep(0.2)

    def diagnosis(self, name, text):
        """The level and values of the next diagnostic for `name` that holds `text`."""
        if self._diagnostics is None:
            self._diagnostics = self.listen(DiagnosticArray, "/diagnostics")
        self._diagnostics.clear()

        def found():
            statuses = (status for array in self._diagnostics for status in array.status)
            return [s for s in statuses if s.name == f"rspkf: {name}" and text in s.message]

        status = self.until(found)[-1]
        return status.level[0], {pair.key: pair.value for pair in status.values}
