"""What users are told of the error terms."""

import re

import pytest
from builders import array_sensor, walk
from drive_cases import long_ranges

from rspkf_ros import load_model
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.health.term_words import priors, sentence

KINDS = long_ranges(1).model
TERMS = {name: {"deviation": 0.5} for name in ("offset_c0", "offset_c1", "scale_c0")}
TERMS["offset_warm"] = {"deviation": 0.5, "of": "c0", "per": "t"}
TERMS["scale_c1"] = {"deviation": 0, "mean": 0.02}
OWN = walk(filter={"calibrate": True})
OWN["sensors"] = {"z": array_sensor(["x", "x"], terms=TERMS, infer_terms=False)}
OWN["sensors"]["z"]["channels"]["c1"]["angle"] = True


def words(settings, name, *numbers):
    model = load_model(settings)
    (term,) = (term for term in model.space.terms if f"{term.source}.{term.name}" == name)
    return sentence(model, LearntTerm(term, *numbers))


@pytest.mark.parametrize(
    ("name", "numbers", "said"),
    [
        ("uwb.scale_range", (0.0691, 0.0021, 0.05), "ranges read 6.9% ± 0.2% long"),
        ("uwb.offset_range", (-0.123, 0.02, 0.2), "ranges read 0.12 ± 0.02 m short"),
        ("uwb.offset_anchor_1", (0.05, 0.01, 0.03), "ranges to east read 0.05 ± 0.01 m long"),
        ("uwb.delay", (0.077, 0.012, 0.1), "stamps are 77 ± 12 ms late"),
        ("uwb.mount_y", (-0.1, 0.01, 0.05), "it sits 0.10 ± 0.01 m right of its given mount"),
        ("wheels.scale_speed", (-0.02, 0.003, 0.05), "speeds read 2.0% ± 0.3% low"),
        ("wheels.offset_curvature", (0.01, 0.001, 0.003), "turn rates read 0.57 ± 0.06°/m high"),
        ("imu.offset_vyaw", (0.01, 0.001, 0.05), "yaw rates read 0.57 ± 0.06°/s high"),
        ("uwb.scale_range", (0.001, 0.049, 0.05), "ranges read 0% ± 5% long (still at its prior)"),
        ("uwb.scale_range", (0.08, 0.049, 0.05), "ranges read 8% ± 5% long"),
        (
            "uwb.slow_range",
            (0.0, 0.31, 0.1, 4.0, 9.0),
            "ranges have a slow error of 0.31 m that lasts 10 s, and white noise of 2 times the "
            "stated deviation",
        ),
        (
            "uwb.slow_range",
            (0.0, 0.0, 0.0),
            "ranges have a slow error that lasts 10 s (still at its prior)",
        ),
    ],
)
def test_a_kinds_term_is_told_in_its_unit(name, numbers, said):
    assert words(KINDS, name, *numbers) == said


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("z.offset_c0", "values of c0 read 0.10 ± 0.02 high"),
        ("z.offset_c1", "values of c1 read 6° ± 1° high"),
        ("z.offset_warm", "values of c0 read 0.10 ± 0.02 high per unit of t"),
    ],
)
def test_no_unit_is_guessed_for_ones_own_equations(name, said):
    assert words(OWN, name, 0.1, 0.02, 0.5) == said


def test_priors_are_listed_in_a_line():
    assert priors(load_model(OWN), "z") == (
        "offset_c0 ±0.5; offset_c1 ±29°; scale_c0 ±50%; offset_warm ±0.5; scale_c1 2% fixed"
    )
    assert "; mount_x, mount_y ±0.05 m; " in priors(load_model(KINDS), "uwb")
    assert priors(load_model(walk()), "z") == ""


def test_each_sensors_report_has_its_own_terms():
    reports = {
        report.name: report.values for report in long_ranges().run().estimator.health.report(0)
    }
    values = reports["uwb"]
    assert abs(values["term.scale_range"] - 0.07) < 3 * values["term.scale_range.deviation"] < 0.02
    assert re.fullmatch(r"ranges read [67]\.\d+% ± 0\.\d+% long", values["term.scale_range.text"])
    assert 0.5 < values["term.slow_range.white_factor"] < 2
    assert "term.scale_range" not in reports["wheels"] and "term.scale_speed" in reports["wheels"]
