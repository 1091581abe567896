"""Real ROS 2 for tests: message packages that have no wheel, private domains, child processes."""

import fcntl
import hashlib
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from rspkf_ros.cli import children

INTERFACES = Path(__file__).resolve().parents[1] / "interfaces"
CACHE = INTERFACES.parents[1] / ".cache" / "interfaces"

MANIFEST = """<package format="3">
  <name>{name}</name><version>0.0.0</version><description>For tests</description>
  <maintainer email="maintainers@example.org">rspkf_ros maintainers</maintainer>
  <license>Apache-2.0</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""


class Child:
    """A process that is killed, with its own children, after `limit` seconds or the block.

    with Child([sys.executable, "-m", "some.node"], ros_env) as node:
        node.wait_for("ready")
        assert node.stop() == 0, node.output
    """

    def __init__(self, command, env=None, limit=120, cwd=None, own_group=True):
        self._own_group = own_group
        self._lines = []
        self._limit, self._expired = limit, False
        self.process = subprocess.Popen(
            [str(part) for part in command],
            env=env,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=own_group,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._timer = threading.Timer(limit, self._expire)
        self._timer.daemon = True
        self._reader.start()
        self._timer.start()

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self._timer.cancel()
        if self.process.poll() is None:
            # A clean exit lets DDS free its shared memory.
            self.process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(3)
        self._kill()
        self.process.wait()
        self._reader.join(5)
        if kind is None:
            self._check_limit()
        else:
            print(f"Output of {self.process.args}:\n{self.output}")

    @property
    def output(self):
        """Standard output and error so far, interleaved."""
        return "".join(self._lines)

    def wait_for(self, pattern):
        """The first match of a regular expression in the output. Fails if the child ends first."""
        while True:
            reading = self._reader.is_alive()
            if match := re.search(pattern, self.output):
                return match
            self._check_limit()
            assert reading, f"The child ended without printing {pattern!r}:\n{self.output}"
            time.sleep(0.02)

    def wait(self):
        """The exit code, once the child ends by itself."""
        code = self.process.wait()
        self._reader.join(5)
        self._check_limit()
        return code

    def stop(self, signal_number=signal.SIGINT):
        """The exit code after a signal."""
        self.process.send_signal(signal_number)
        return self.wait()

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self._lines.append(line)

    def _check_limit(self):
        assert not self._expired, f"Killed after {self._limit} s:\n{self.output}"

    def _expire(self):
        self._expired = self.process.poll() is None
        self._kill()

    def _kill(self):
        with suppress(ProcessLookupError):
            if self._own_group:
                os.killpg(self.process.pid, signal.SIGKILL)
            else:
                self.process.kill()


@contextmanager
def private_domain():
    """A ROS_DOMAIN_ID that no other test on this machine holds."""
    locks = Path(tempfile.gettempdir()) / f"rspkf-domains-{os.getuid()}"
    locks.mkdir(exist_ok=True)
    for domain in random.SystemRandom().sample(children.DOMAINS, len(children.DOMAINS)):
        with (locks / str(domain)).open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield domain
            return
    raise RuntimeError("Every ROS domain for tests is in use.")


def loopback_environment(domain, log_folder):
    """This process's environment, with DDS kept to one domain on this machine."""
    env = children.loopback_environment(log_folder, domain)
    return _prepend(env, PATH=Path(sys.executable).parent)


def with_packages(env, prefix):
    """An environment that also finds the packages built into `prefix`."""
    return _prepend(
        env, PYTHONPATH=prefix / "python", LD_LIBRARY_PATH=prefix / "lib", AMENT_PREFIX_PATH=prefix
    )


def generate_interfaces():
    """The prefix that holds the packages of interfaces/, built once for each environment."""
    sources = sorted(file for file in INTERFACES.rglob("*") if file.is_file())
    rclpy = Path(find_spec("rclpy").origin)
    digest = hashlib.sha256(f"{sys.prefix} {sys.version} {rclpy.stat().st_mtime}".encode())
    for file in sources:
        digest.update(file.name.encode() + file.read_bytes())
    prefix = CACHE / digest.hexdigest()[:16]
    prefix.mkdir(parents=True, exist_ok=True)
    with (prefix / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (prefix / "built").exists():
            # A package's name sorts after those of the packages that it needs.
            for folder in sorted(INTERFACES.iterdir()):
                if folder.is_dir() and not find_spec(folder.name):
                    build_package(folder, prefix)
            (prefix / "built").touch()
    return prefix


def build_package(folder, prefix):
    """Generate, compile and install the package whose definitions are in `folder`."""
    text = "\n".join(file.read_text() for file in folder.glob("*/*"))
    dependencies = sorted(set(re.findall(r"^(\w+)/", text, re.MULTILINE)))
    env = _prepend(os.environ, PATH=Path(sys.executable).parent, AMENT_PREFIX_PATH=sys.prefix)
    env = with_packages(env, prefix)
    with tempfile.TemporaryDirectory() as scratch:
        source, build = Path(scratch, folder.name), Path(scratch, "build")
        shutil.copytree(folder, source)
        shutil.copy(INTERFACES / "CMakeLists.txt", source)
        (source / "package.xml").write_text(MANIFEST.format(name=folder.name))
        settings = {
            "PACKAGE": folder.name,
            "DEPENDENCIES": ";".join(dependencies),
            "BUILD_TESTING": "OFF",
            "CMAKE_INSTALL_PREFIX": prefix,
            "CMAKE_PREFIX_PATH": env["AMENT_PREFIX_PATH"].replace(os.pathsep, ";"),
            "PYTHON_INSTALL_DIR": "python",
            "Python3_EXECUTABLE": sys.executable,
        }
        for arguments in (
            ["-S", source, "-B", build, *(f"-D{key}={value}" for key, value in settings.items())],
            ["--build", build, "--parallel", "2", "--target", "install"],
        ):
            with Child(["cmake", *arguments], env, limit=240) as cmake:
                assert cmake.wait() == 0, f"Cannot build {folder.name}."


def _prepend(env, **folders):
    paths = {name: filter(None, (str(folder), env.get(name))) for name, folder in folders.items()}
    return {**env, **{name: os.pathsep.join(parts) for name, parts in paths.items()}}
