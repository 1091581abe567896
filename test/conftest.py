"""Fixtures that several test files share."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import ros_support

ROOT = Path(__file__).resolve().parents[1]
IN_PROBE = "RSPKF_TEST_IN_PROBE"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "rclpy_installed" in item.fixturenames:
            item.add_marker(pytest.mark.ros)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """A test with a `probe` runs in a process of its own, since ROS reads variables at start."""
    if "probe" not in pyfuncitem.fixturenames or IN_PROBE in os.environ:
        return None
    env = {**pyfuncitem.funcargs["probe"], IN_PROBE: "1"}
    temporary = f"--basetemp={pyfuncitem.funcargs['tmp_path']}"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", temporary]
    with ros_support.Child([*command, pyfuncitem.nodeid], env, 180, ROOT) as child:
        assert child.wait() == 0 and "1 passed" in child.output
    return True


def lacking(reason):
    """Skip for want of a tool, except in CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    default = ROOT.parent / "shared" / "data"
    folder = Path(os.environ.get("RSPKF_DATA") or default)
    if not folder.is_dir():
        pytest.skip(f"No recordings in {folder}. Set RSPKF_DATA to their folder.")
    return folder


@pytest.fixture(scope="session")
def rclpy_installed():
    if not find_spec("rclpy"):
        lacking('No rclpy. Source ROS 2, or run: pip install ".[ros]"')


@pytest.fixture(scope="session")
def interfaces(rclpy_installed):
    """The prefix of the packages generated from interfaces/."""
    if not shutil.which("c++"):
        lacking("No C++ compiler to build the packages of test/interfaces with.")
    return ros_support.generate_interfaces()


@pytest.fixture
def bare_ros_env(rclpy_installed, tmp_path_factory):
    """Variables for a child process: loopback, this test's own domain, no generated packages."""
    with ros_support.private_domain() as domain:
        yield ros_support.loopback_environment(domain, tmp_path_factory.mktemp("ros_log"))


@pytest.fixture
def ros_env(bare_ros_env, interfaces):
    """`bare_ros_env`, on the same domain, with the generated packages."""
    return ros_support.with_packages(bare_ros_env, interfaces)


@pytest.fixture
def probe(request, rclpy_installed, tmp_path):
    """A real node, from which a test starts the filter and talks to it."""
    if IN_PROBE not in os.environ:
        yield request.getfixturevalue("ros_env")
        return
    from ros_probe import Probe

    with Probe(tmp_path) as node:
        yield node
