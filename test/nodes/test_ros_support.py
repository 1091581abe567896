"""The ground that the node tests stand on."""

import sys

import pytest
from ros_support import Child, private_domain

TALKER = """
import rclpy
from geometry_msgs.msg import TransformStamped
from sighting_msgs.msg import Sighting, SightingArray
from tf2_msgs.msg import TFMessage

rclpy.init()
node = rclpy.create_node("talker")
tf = node.create_publisher(TFMessage, "/tf", 1)
seen = node.create_publisher(SightingArray, "/seen", 1)
node.create_timer(0.05, lambda: tf.publish(TFMessage(transforms=[TransformStamped(
    child_frame_id="base_link")])))
node.create_timer(0.05, lambda: seen.publish(SightingArray(sightings=[Sighting(range=2.5)])))
rclpy.spin(node)
"""

LISTENER = """
import rclpy
from sighting_msgs.msg import SightingArray
from tf2_msgs.msg import TFMessage

rclpy.init()
node = rclpy.create_node("listener")
node.create_subscription(TFMessage, "/tf", lambda m: print("tf", m.transforms[0].child_frame_id), 1)
node.create_subscription(SightingArray, "/seen", lambda m: print("at", m.sightings[0].range), 1)
rclpy.spin(node)
"""


def python(code, env=None, limit=60):
    return Child([sys.executable, "-c", code], env, limit)


def test_generated_messages_cross_between_processes(ros_env):
    with python(TALKER, ros_env), python(LISTENER, ros_env) as listener:
        assert listener.wait_for(r"tf (\w+)\n")[1] == "base_link"
        assert listener.wait_for(r"at (\S+)\n")[1] == "2.5"


def test_bare_environment_lacks_the_generated_packages(bare_ros_env):
    with python("import rclpy, sighting_msgs", bare_ros_env) as child:
        assert child.wait() == 1 and "No module named 'sighting_msgs'" in child.output


def test_child_is_killed_at_its_limit():
    sleeper = python("import time; time.sleep(60)", limit=0.2)
    with pytest.raises(AssertionError, match="Killed after"), sleeper:
        sleeper.wait()


def test_domains_in_use_are_not_handed_out(monkeypatch):
    monkeypatch.setattr("random.SystemRandom.sample", lambda _, domains, count: domains)
    with private_domain() as first, private_domain() as second:
        assert first != second
