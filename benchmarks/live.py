"""The filter node over DDS on loopback: start, round trip, sustained load and overload."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import numpy as np
import rclpy

from benchmarks import faults
from benchmarks.driver import Driver, cpu_seconds, megabytes
from rspkf_ros import Estimator, load_model
from rspkf_ros.cli.children import child, loopback_environment, node_command
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.nodes.clock import CLOCK_TOPIC, CLOCK_TYPE, clock_message
from rspkf_ros.nodes.connections import qos_profile
from rspkf_ros.nodes.dispatcher import Dispatcher
from rspkf_ros.nodes.interfaces import message_class, schema_of
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.share import share_path

PRESETS = ("planar", "inertial")


class Bench:
    def __init__(self, folder: Path) -> None:
        env = loopback_environment(folder)
        os.environ.clear()
        os.environ.update(env)
        rclpy.init()
        self.folder, self.node = folder, rclpy.create_node("driver")
        self.dispatcher = Dispatcher(self.node, print, lean=True)

    def driver(self, name: str) -> Driver:
        return Driver(self.node, self.dispatcher, f"/{name}")

    def filter(
        self, preset: str, name: str, prefix: tuple[str, ...] = (), **parameters: object
    ) -> AbstractContextManager[subprocess.Popen]:
        parameters.setdefault("model_file", share_path(f"config/{preset}.yaml"))
        command = [*prefix, *node_command("filter_node", parameters, f"/{name}")]
        return child(command, os.environ, self.folder / f"{name}.log")


def start(bench: Bench) -> None:
    for preset in PRESETS:
        cache = ("env", f"RSPKF_CACHE={bench.folder / preset}")
        for index, label in enumerate(("cold", *["warm"] * 5)):
            name = f"start_{preset}{index}"
            driver, began = bench.driver(name), time.time()
            with bench.filter(preset, name, cache) as process:
                driver.await_first()
                seconds, (held, peak) = time.time() - began, megabytes(process)
            # What follows this line of the log is DDS discovery.
            ready = re.search(r"\[([\d.]+)\] .*Ready", (bench.folder / f"{name}.log").read_text())
            print(
                f"{preset:9} {label} start: ready at {float(ready[1]) - began:5.2f} s, "
                f"first estimate at {seconds:5.2f} s, holds {held:.0f} MB, peak {peak:.0f}"
            )


def footprint(bench: Bench, preset: str) -> None:
    """A warm node's memory, over a drive in real time on which rivals run."""
    settings, records, _ = faults.slipping(preset, 200)
    name, offline = f"lean_{preset}", Estimator(load_model(settings))
    estimates = (estimate for _, *message in records for estimate in offline.process(*message))
    most = max(offline.rivals(estimate.belief) for estimate in estimates)
    (path := bench.folder / f"{name}.yaml").write_text(format_parameters(settings))
    types, log = offline.model.topics, bench.folder / f"{name}.log"
    schema, qos = schema_of(types.values()), qos_profile({"reliable"}, 1000)
    senders = {
        topic: bench.node.create_publisher(message_class(type_), f"/{name}/{topic}", qos)
        for topic, type_ in types.items()
    }
    for is_warm in (False, True):  # The first start stores the model's code.
        driver = bench.driver(name)
        with bench.filter(preset, name, model_file=path) as process:
            while not ("Ready" in log.read_text() and senders["imu"].get_subscription_count()):
                assert process.poll() is None, log.read_text()
                driver.idle(0.5)
            if not is_warm:
                continue
            began = time.time() + 1
            for seconds, topic, message in records:
                driver.idle(began + seconds - time.time())
                stamp = header(round((began + seconds) * 1e9))["stamp"]
                dated = message | {"header": message["header"] | {"stamp": stamp}}
                senders[topic].publish(encode(schema, types[topic], dated))
            peak, maps = megabytes(process)[1], Path(f"/proc/{process.pid}/maps").read_text()
    compiler = "a compiler" if re.search("llvmlite/|libLLVM|numba/", maps) else "no compiler"
    named = "named" if "wheels:" in log.read_text() else "NOT named"
    print(f"{preset:9} with up to {most} filters: peak {peak:.0f} MB, {compiler} loaded, ", end="")
    print(f"{len(driver.latencies):,} answers, the wheels {named}")


def round_trip(bench: Bench) -> None:
    echo = [sys.executable, Path(__file__).with_name("echo.py"), "--ros-args", "-r", "__ns:=/echo"]
    drivers = {name: bench.driver(name) for name in ("echo", *PRESETS)}
    with ExitStack() as stack:
        stack.enter_context(child(list(map(str, echo)), os.environ, bench.folder / "echo.log"))
        for preset in PRESETS:
            stack.enter_context(bench.filter(preset, preset))
        for driver in drivers.values():
            driver.await_first()
        for _ in range(5200):
            for driver in drivers.values():
                assert driver.round_trip()
                time.sleep(0.001)
    times = {name: np.quantile(d.latencies[-5000:], [0.5, 0.99]) for name, d in drivers.items()}
    for name, (median, p99) in times.items():
        ratios = times[name] / times["echo"]
        print(f"{name:9} round trip: median {median:4.0f} µs, {ratios[0]:.2f} x echo; ", end="")
        print(f"p99 {p99:4.0f} µs, {ratios[1]:.2f} x")


def load(bench: Bench, preset: str) -> None:
    name, one_core = f"load_{preset}", ("taskset", "-c", str(max(os.sched_getaffinity(0))))
    driver = bench.driver(name)
    with bench.filter(preset, name, one_core) as process:
        driver.await_first()
        for label, rate, seconds in (("2 kHz", 2000, 60), ("flood", 1e6, 2), ("after", 2000, 2)):
            before = cpu_seconds(process)
            driver.stream(rate, seconds)
            busy, answers = cpu_seconds(process) - before, len(driver.latencies)
            line = f"{preset:9} {label}: {driver.sent:,} sent, {driver.sent - answers:,} lost"
            line += f", {busy / answers * 1e6:.0f} µs of CPU each"
            if label != "flood":  # The driver takes no answers while it floods.
                line += f", median latency {np.median(driver.latencies):.0f} µs"
            print(line)
    reported = "imu: overloaded" in (bench.folder / f"{name}.log").read_text()
    print(f"{preset:9} reported the overload: {'yes' if reported else 'NO'}")


def fast_clock(bench: Bench) -> None:
    driver = bench.driver("clocked")
    publisher = bench.node.create_publisher(message_class(CLOCK_TYPE), CLOCK_TOPIC, 1)
    with bench.filter("planar", "clocked", use_sim_time=True) as process:
        driver.await_first()
        before, began = cpu_seconds(process), time.monotonic()
        for tick in range(5000):
            publisher.publish(clock_message(time.time_ns()))
            time.sleep(max(began + tick / 1000 - time.monotonic(), 0))
        share = (cpu_seconds(process) - before) / (time.monotonic() - began)
    print(f"/clock at 1 kHz and no data: {share:.1%} of a core")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        start(bench)
        for preset in PRESETS:
            footprint(bench, preset)
        round_trip(bench)
        for preset in PRESETS:
            load(bench, preset)
        fast_clock(bench)


if __name__ == "__main__":
    main()
