"""`rspkf eval`, and the statistics of innovations behind it."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from builders import POINT, imu, odometry, point, pose, walk, xyz
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from benchmarks import rover
from rspkf_ros import load_model
from rspkf_ros.analysis.innovations import overconfidence, whiteness
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.analysis.tuning.objective import Reference
from rspkf_ros.analysis.tuning.tuner import Options, Tuner
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.messages.encoder import encode
from rspkf_ros.parameters.parameter_file import format_parameters

STEPS = 500
TRUE = np.cumsum(np.random.default_rng(1).standard_normal(STEPS))
MEASURED = TRUE + np.random.default_rng(2).standard_normal(STEPS)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSPKF_DEBUG", raising=False)
    write_model(walk(filter={"tolerance": 0.05}))
    write_bag("bag", z=MEASURED, ground_truth=TRUE)


def write_model(settings):
    Path("model.yaml").write_text(format_parameters(settings))


def write_bag(name, **series):
    with BagWriter(name) as writer:
        for topic, values in series.items():
            writer.add_topic(topic, POINT)
            for k, value in enumerate(values, 1):
                if value is not None:
                    writer.write(
                        topic, k * 10**9, encode(standard_schema(), POINT, point(k, value))
                    )


def figures(line="model.yaml bag"):
    assert main(f"eval {line} --json out.json --force".split()) == 0
    return json.loads(Path("out.json").read_text())


def kalman(values):
    """Rows of innovation, its variance, mean and variance, for the walk."""
    mean, variance, rows = 0.0, 1.0, []
    for value in values:
        miss, total = value - mean, variance + 1
        mean, variance = mean + variance / total * miss, variance / total
        rows.append([miss, total, mean, variance])
        variance += 1
    return np.array(rows).T


def coloured(correlation, count, seed=0):
    white = np.random.default_rng(seed).standard_normal(count)
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)


def test_the_standard_figures_are_those_of_a_kalman_filter():
    found, (miss, total, mean, variance) = figures(), kalman(MEASURED)
    errors, sensor = found["standard"]["errors"]["position"], found["standard"]["sensors"]["z"]
    assert errors["samples"] == sensor["values"] == STEPS
    assert errors["rmse"] == pytest.approx(np.sqrt(np.mean((mean - TRUE) ** 2)))
    assert errors["nees"] == pytest.approx(np.mean((mean - TRUE) ** 2 / variance))
    channel = sensor["channels"]["x"]
    assert sensor["nis"] == pytest.approx(np.mean(miss**2 / total)) == channel["nis"]
    assert channel["bias"] == pytest.approx(miss.mean())
    assert channel["whiteness_p"] > 0.01
    assert found["robust"]["errors"]["position"]["nees"] < 0.8 * errors["nees"]
    assert found["robust"]["sensors"]["z"]["median_theta"] > 0 == sensor["median_theta"]
    assert found["advice"][0].startswith("Nothing stands out")
    assert found["verdict"] == "sound"


def test_the_verdict_opens_with_a_divergence_and_its_time(capsys):
    write_bag("lost", z=TRUE + 30 * (np.arange(STEPS) >= 300), ground_truth=TRUE)
    write_model(walk(process={"noise": 1.0}, **{"sensors.z.variance_scale": 0.01}))
    main(["eval", "model.yaml", "lost", "-o", "report.html"])
    page = re.sub("<[^>]*>", "\n", Path("report.html").read_text().partition("</title>")[2])
    for text in (capsys.readouterr().out, page):
        assert re.match(
            r"\s*Verdict: failed.*?NEES [\d,]+\W*The filter diverged.*From 300 s", text, re.S
        )


def test_a_band_that_runs_away_fails_without_truth():
    write_bag("bare", z=MEASURED)
    settings = walk(process={"noise": "1 if t < 400 else 1e7"})
    settings["sensors"]["z"]["channels"]["x"]["when"] = "t < 400"
    write_model(settings)
    main(["eval", "model.yaml", "bare", "--json", "out.json"])
    found = json.loads(Path("out.json").read_text())
    assert found["verdict"] == "failed"
    assert re.search("ran away.*From 40[01] s", found["advice"][0])


@pytest.mark.parametrize("outage", [range(200, 300), range(400, STEPS)])
def test_truth_in_an_outage_is_scored_by_the_prediction(outage):
    write_bag(
        "gap", z=[None if k in outage else z for k, z in enumerate(MEASURED)], ground_truth=TRUE
    )
    mean, variance, rows = 0.0, 1.0, []
    for k, value in enumerate(MEASURED):
        gain = 0 if k in outage else variance / (variance + 1)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        rows.append([(mean - TRUE[k]) ** 2, variance])
        variance += 1
    (squares, variances), found = np.transpose(rows), figures("model.yaml gap")
    errors = found["standard"]["errors"]["position"]
    assert errors["samples"] == STEPS
    assert errors["rmse"] == pytest.approx(np.sqrt(squares.mean()))
    assert errors["nees"] == pytest.approx(np.mean(squares / variances))
    assert found["verdict"] == "doubtful" and "z: dead for 20%" in found["advice"][0]
    write_model(walk(**{"sensors.z.optional": True}))
    assert "dead" not in " ".join(figures("model.yaml gap")["advice"])


@pytest.mark.parametrize(("dead", "verdict"), [(0, "sound"), (10, "doubtful")])
def test_an_imu_that_is_dead_for_half_the_bag(dead, verdict):
    messages = []
    for t in np.arange(400) / 20:
        messages += [(t, "imu", imu(1000 + t, frame="base_link"))] * int(t < 20 - dead)
        messages += [(t, topic, {"point": xyz(0.0)}) for topic in ("position", "ground_truth")]
    rover.write_bag(Path("drone"), rover.TYPES, messages)
    sensors = {
        "imu": {"kind": "imu", "topic": "imu"},
        "position": {"kind": "point", "topic": "position", "default_variance": 0.01},
    }
    write_model({"preset": "inertial", "body": {"search": False}, "sensors": sensors})
    found = figures("model.yaml drone")
    assert found["verdict"] == verdict
    assert ("imu: dead for 50%" in " ".join(found["advice"])) == (verdict == "doubtful")
    assert found["summary"].endswith("for want of truth: roll, pitch, yaw.")


@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_a_sensor_that_is_quiet_at_rest_is_dead_only_under_way(speed):
    messages = [(0.0, "amcl", {"frame": "map", "pose": pose()})]
    messages += [(t, "odom", odometry(1000 + t, speed)) for t in np.arange(1, 200) / 10]
    types = rover.TYPES | {"amcl": "geometry_msgs/msg/PoseWithCovarianceStamped"}
    rover.write_bag(Path("indoors"), types, messages)
    amcl = {"kind": "pose", "topic": "amcl", "quiet_at_rest": True}
    write_model(
        {
            "preset": "planar",
            "sensors": {"amcl": amcl, "odom": {"kind": "odometry", "topic": "odom"}},
        }
    )
    assert ("amcl: dead" in " ".join(figures("model.yaml indoors")["advice"])) == bool(speed)


def test_the_truth_has_a_mount():
    turn = {"derivative": {"x": 0, "y": 0, "yaw": 0.1}, "noise": 1e-6}
    write_model(walk(states="x y yaw", angles="yaw", process=turn, initial={"variance": 1e-6}))
    write_bag("turning", z=np.zeros(20))
    arms = -2 * np.exp(0.1j * np.arange(20))
    rows = (f"{k + 1},{arm.real},{arm.imag},{0.1 * k + 0.5}\n" for k, arm in enumerate(arms))
    Path("antenna.csv").write_text("t,x,y,yaw (rad)\n" + "".join(rows))
    for mount, expected in (("0 0 0", [2, 0.5]), ("-2 0 0", [0, 0.5]), ("-2 0 0 0 0 0.5", [0, 0])):
        found = figures(f"model.yaml turning --truth antenna.csv --truth-mount {mount}")
        rmses = [errors["rmse"] for errors in found["standard"]["errors"].values()]
        assert_allclose(rmses, expected, atol=1e-6)


def test_tuning_meets_the_truth_in_outages_too():
    """The sensor is exact, so only the outages leave an error."""
    write_bag("gaps", z=[z if k % 25 < 15 else None for k, z in enumerate(TRUE)], ground_truth=TRUE)
    with Bag("gaps") as bag:
        model = load_model(walk()).changed({"sensors.z.channels.x.variance": 1e-6})
        found = Tuner(record(model, bag), Options(), Reference(read_topic(bag)))
    assert found.given.errors.rmse > 1


def test_a_tum_file_and_alignment():
    Path("truth.tum").write_text("".join(f"{k} {x + 10} 0 0\n" for k, x in enumerate(TRUE, 1)))
    error = kalman(MEASURED)[2] - TRUE
    for option, expected in (("", np.sqrt(np.mean((error - 10) ** 2))), ("--align", error.std())):
        found = figures(f"model.yaml bag --truth truth.tum {option}")
        assert found["standard"]["errors"]["position"]["rmse"] == pytest.approx(expected)


def test_json_on_standard_output_without_truth(capsys):
    write_bag("bare", z=MEASURED)
    assert main(["eval", "model.yaml", "bare", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["verdict"] == "unverified" and "covariance were not checked" in found["summary"]
    assert found["truth"] is None and found["robust"]["errors"] == {}
    assert found["robust"]["sensors"]["z"]["messages"] == {"used": STEPS}


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (5 * MEASURED, "times the stated deviation. Set `filter.calibrate: true`"),
        (MEASURED / 10, "far smaller than the filter expects in z.x"),
        (MEASURED + np.arange(STEPS), "to one side of the model in z.x"),
        (np.cumsum(coloured(0.9, STEPS)), "Errors persist"),
        (np.where(np.arange(STEPS) % 5, MEASURED, np.nan), "100 of 500 messages were invalid"),
    ],
)
def test_advice_names_the_fault(values, advice):
    write_bag("faulty", z=values)
    assert advice in " ".join(figures("model.yaml faulty")["advice"])


def test_the_report_is_one_file_in_which_names_stay_text():
    name, settings = "<script>$a_{$", walk(filter={"tolerance": 0.05})
    settings["sensors"] = {name: settings["sensors"]["z"] | {"gate": 0.99}}
    write_model(settings)
    assert main(["eval", "model.yaml", "bag", "-o", "report.html"]) == 0
    page, tags = Path("report.html").read_text(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    images = [attributes for tag, attributes in tags if tag == "img"]
    assert [i["alt"] for i in images][:3] == ["Over time", "Error in position", "NIS and θ"]
    assert all(image["src"].startswith("data:image/png;base64,iVBOR") for image in images)
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize("values", [[1.0], [0.0] * 40])
def test_a_report_of_next_to_nothing(values):
    write_bag("small", z=values)
    assert main(["eval", "model.yaml", "small", "-o", "report.html"]) == 0
    assert 'alt="States"' in Path("report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o kept.html", "exists"),
        ("-o report.pdf", "Name it report.html"),
        ("--json model.yaml --force", "would destroy the input"),
        ("--truth mocap", "/ground_truth"),
        ("--tolerance -1", "tolerance"),
        ("--truth-mount 1 2", "X Y Z"),
        ("--truth-mount 1 2 nan", "X Y Z"),
    ],
)
def test_mistakes_get_one_line(options, message, capsys):
    Path("kept.html").write_text("mine")
    assert main(f"eval model.yaml bag {options}".split()) == 1
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert Path("kept.html").read_text() == "mine"


def test_whiteness_rejects_white_noise_as_rarely_as_it_says():
    alone = np.zeros(500, np.int64)
    chances = [whiteness(coloured(0, 500, seed), alone).p_value for seed in range(400)]
    assert 0.02 < np.mean(np.array(chances) < 0.05) < 0.08


def test_correlation_is_found_within_each_landmark():
    mixed = np.column_stack([coloured(0.8, 20_000, seed) for seed in range(3)]).ravel()
    found = whiteness(mixed, np.arange(len(mixed)) % 3)
    assert_allclose(found.correlations, 0.8 ** np.arange(1, 21), atol=0.03)
    assert found.p_value < 1e-9


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_overconfidence_is_the_integrated_autocorrelation_time(correlation):
    steps = np.arange(200_000)
    found = overconfidence(coloured(correlation, len(steps)), steps / 10, 0 * steps, 60.0)
    assert found == pytest.approx((1 + correlation) / (1 - correlation), rel=0.15)
