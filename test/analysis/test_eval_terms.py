"""What `rspkf eval` and `check` say of error terms, and the advice that `eval` tries first."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from builders import array, array_sensor, walk
from drive_cases import Case, long_ranges

from benchmarks.rover import write_bag
from rspkf_ros import load_model
from rspkf_ros.analysis.evaluation.assessment import assess
from rspkf_ros.analysis.evaluation.tried_advice import if_better, tried
from rspkf_ros.analysis.recording import record
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.main import main
from rspkf_ros.health.findings import Finding
from rspkf_ros.parameters.parameter_file import format_parameters

LONG = r"ranges read [67]\.\d+% ± 0\.\d+% long"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(settings, records):
    Path("model.yaml").write_text(format_parameters(settings))
    write_bag(Path("bag"), load_model(settings).topics, sorted(records, key=lambda one: one[0]))


def evaluate(*more):
    main(["eval", "model.yaml", "bag", "--json", "out.json", "--force", *more])
    return json.loads(Path("out.json").read_text())


def test_check_gives_priors_and_then_what_was_learnt(capsys):
    write((case := long_ranges()).model, case.records)
    assert main(["check", "model.yaml"]) == 0
    assert "  terms: scale_range ±5%; offset_range ±0.2 m;" in capsys.readouterr().out
    assert main(["check", "model.yaml", "bag"]) == 0
    assert re.search(f"\n  uwb: {LONG}\n.*Still at the prior: ", capsys.readouterr().out, re.S)


def test_terms_add_no_column_and_no_published_state():
    write((case := long_ranges(5)).model, case.records)
    states = load_model(case.model).without_terms().states
    assert load_model(case.model).space.size > len(states) + 10
    assert main(["run", "model.yaml", "bag", "-o", "out.csv"]) == 0
    pairs = [f"cov_{a}_{b}" for i, a in enumerate(states) for b in states[i:]]
    header = next(csv.reader(Path("out.csv").read_text().splitlines()))
    assert header == ["t", *states, *pairs, "source", "status", "nis", "theta"]
    assert main(["run", "model.yaml", "bag", "-o", "out"]) == 0
    with Bag("out") as bag:
        last = {topic: bag.decode(topic, raw) for topic, _, raw in bag.messages(bag.topics)}
    assert last["/rspkf/state"].name == list(states)
    assert len(last["/rspkf/state"].position) == len(states)
    assert len(last["/rspkf/covariance"].data) == 2 + len(states) ** 2


def test_the_report_tells_and_plots_the_terms():
    write((case := long_ranges()).model, case.records)
    found, page = evaluate("-o", "report.html"), Path("report.html").read_text()
    assert re.fullmatch(f"uwb: {LONG}. The filter allows for it.", found["advice"][0])
    assert found["robust"]["terms"]["uwb.scale_range"]["value"] == pytest.approx(0.07, abs=0.01)
    assert 'alt="Faults"' in page
    assert 'alt="Terms settling"' in page and "overlap" in page
    assert found["robust"]["next_step"] in page.replace("&#x27;", "'")
    assert "ranges to &lt;b&gt;$west$" in page and "<b>$west" not in page


def test_the_budget_is_that_of_a_linear_model():
    """Nothing else sees x, so the offset's variance stays in it."""
    terms = {"offset_c0": {"deviation": 2.0}, "offset_c1": {"deviation": 3.0}}
    settings = walk(states="x other", filter={"calibrate": True})
    settings["initial"] = {"variance": 1e6}
    settings["process"] = {"derivative": {"x": 0, "other": 0}, "noise": 1e6}
    settings["sensors"] = {"z": array_sensor(["x", "other"], terms=terms, infer_terms=False)}
    write(settings, [(k, "z", array(k, [np.sin(k), 0.0])) for k in range(1, 50)])
    own = evaluate()["standard"]
    shares = [term["share"] for term in own["terms"].values()]
    assert [*shares, own["terms_share"]] == pytest.approx([4 / 5, 0, 4 / 5], abs=1e-3)
    assert own["next_step"].startswith("z.offset_c0 matters most. Measure it")


def test_with_calibration_off_the_cause_replaces_its_symptoms():
    write((case := long_ranges()).model | {"filter": {"calibrate": False}}, case.records)
    found = evaluate()
    (remark,) = found["advice"]
    assert re.match(f"uwb: {LONG}. Set `filter.calibrate: true`. Tried", remark)
    assert found["verdict"] == "doubtful" and found["robust"]["terms"] == {}


def test_calibration_is_not_advised_where_it_does_not_help():
    settings = walk()
    settings["sensors"] = {"z": array_sensor(["x"], infer_terms=False)}
    write(settings, [(k, "z", array(k, [9.0 * (-1) ** k])) for k in range(1, 200)])
    advice = " ".join(evaluate()["advice"])
    assert "larger than the filter expects" in advice and "calibrate" not in advice


def test_a_mend_is_advised_only_if_it_fits_better():
    case = Case("wheels imu gnss", seconds=60).scale("imu", "angular_velocity", -1)
    write(case.model, case.records)
    assert re.search(r"factor\S*: -1", str(evaluate()["advice"]))
    model = load_model(case.model)
    with Bag("bag") as bag:

        def rerun(changes):
            return assess(record(model.changed(changes), bag))

        own, text = rerun({}), "wheels: it reads high. Set `sensors.wheels.factor: 0.5`."
        finding = Finding(("wheels",), "wrong", text, {"sensors.wheels.factor": 0.5})
        assert tried(own, rerun, finding).text == "wheels: it reads high."
        assert if_better(own, rerun, {"sensors.wheels.no_such_key": 1}) is None


def test_plaza1_gets_its_cause_and_no_symptom(data):
    model = data.parent / "examples" / "first" / "plaza1.yaml"
    main(["eval", str(model), str(data / "plaza1"), "--json", "out.json"])
    advice = json.loads(Path("out.json").read_text())["advice"]
    (remark,) = (text for text in advice if not re.match("uwb: dead|The tolerance", text))
    assert re.match(f"uwb: {LONG}", remark)
