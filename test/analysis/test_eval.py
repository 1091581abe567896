"""`rspkf eval`, and the statistics of innovations behind it."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from builders import POINT, point, walk
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from rspkf_ros.analysis.innovations import overconfidence, whiteness
from rspkf_ros.bags.definitions import standard_schema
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
                writer.write(topic, k * 10**9, encode(standard_schema(), POINT, point(k, value)))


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
    assert found["truth"] is None and found["robust"]["errors"] == {}
    assert found["robust"]["sensors"]["z"]["messages"] == {"used": STEPS}


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (5 * MEASURED, "larger than the filter expects in z.x"),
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
