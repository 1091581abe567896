"""A map in CSV, as spreadsheets and people write it."""

import logging
import math
import re

import pytest
from saved_forms import saved_as

from rspkf_ros import RspkfError, load_model
from rspkf_ros.parameters.column_names import ANGLES, AXES
from rspkf_ros.parameters.table_files import read_table

MAP = {"7": [1.5, -2.0], "8": [1234.25, 0.0]}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "map.csv").write_text(text, "utf-8")
        return tmp_path / "map.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "7,1.5,-2\n8,1234.25,0",
        "7 1.5  -2\n8 1234.25 0",
        "y,x,id\n-2,1.5,7\n0,1234.25,8",
        "# Northing [m], ID, Easting [m]\n-2, 7, 1.5\n0, 8, 1234.25",
        'id,notes,x,y\n7,"by the door; left,\nlow",1.5,-2\n8,12,1234.25,0',
        "name,id,x,y,surveyed\ndoor,7,1.5,-2,2024-03-01\ngate,8,1234.25,0,",
        "7,1.5,-2,door\n8,1234.25,0",
        "Survey of hall 2\n\nid,x,y\n-,m,m\n7,1.5,-2\n,,\n8,1234.25,0\n",
        "sep=;\nid;x;y\n7;1,5;\u22122\n8;1.234,25;0",
        'id,x,y\n7.0,"1,5",-2\n8.0,"1234,25",0',
        'id,x,y\n7,1.5,-2\n8,"1,234.25",0',
        "\tid\tx\ty\n\t7\t1,5\t-2\n\t8\t1234,25\t0",
        "id,x_mm,y\n,,[cm]\n7,1500,-200\n8,1234250,0",
        ",id,x,y\n0,7,1.5,-2\n1,8,1234.25,0",
        ",7,1.5,-2\n,8,1234.25,0",
        "Rows,2\nid,y,x\n7,-2,1.5\n8,0,1234.25\nTotal,-2,1235.75",
        "# id y x\n7,-2,1.5  # door\n8,0,1234.25",
        "#Hall B, 2024\n# x y z in metres\n7,1.5,-2\n# 9,1,1\n8,1234.25,0",
        "id,notes,x,y\n7,# old,1.5,-2\n8,,1234.25,0",
        "x,y,id\n1.5,-2,7\n#4,4,9\n1234.25,0,8",
        "#7,1,1\n#7,1,2\n7,1.5,-2\n8,1234.25,0",
        'id,"x\n(m, ENU)",y (north)\n7,1.5,-2\n8,1234.25,0',
    ],
)
def test_each_form_gives_the_same_map(saved, text):
    assert read_table(saved(text)) == MAP


@pytest.mark.parametrize("seed", range(40))
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, seed):
    rows = [["uwb.0", "1.5", "-2"], ["#3", "1234.25", "0"], ["north gate", "0.125", "40"]]
    (tmp_path / "map.csv").write_bytes(saved_as(seed, ["id", "x", "y"], ["", "m", "m"], rows))
    assert read_table(tmp_path / "map.csv") == {key: [float(x), float(y)] for key, x, y in rows}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("x (inch)", 0.254),
        ('x (")', 0.254),
        ("X [Millimetres]", 0.01),
        ("x in feet", 3.048),
        ("x/cm", 0.1),
        ("x (µm)", 1e-5),
        ("easting (US survey feet)", 12000 / 3937),
        ("yaw (°)", 10),
        ("bias_mm", 10),
        ("latitude (deg)", 10),
        ("counts_per_mm", 10),
        ("flow_in", 10),
        ("power (dBm)", 10),
    ],
)
def test_places_become_metres_and_the_rest_is_left_to_the_model(saved, name, value):
    assert read_table(saved(f"id,{name}\na,10")) == {"a": [pytest.approx(value)]}


@pytest.mark.parametrize("header", ["", "id,x,y\n"])
@pytest.mark.parametrize(
    "keys", [("#3", "#4"), ("#3", "a"), ("uwb.0", "uwb.1"), ("1.0", "1.1"), ("tag #1", "größe")]
)
def test_any_name_is_a_key(saved, header, keys):
    path = saved(f"{header}{keys[0]},1.5,-2\n{keys[1]},3,4")
    uwb = {"kind": "range", "topic": "uwb", "anchors": "map"}
    model = load_model({"preset": "planar", "tables.map": str(path), "sensors.uwb": uwb})
    assert model.settings["tables"]["map"] == {keys[0]: [1.5, -2], keys[1]: [3, 4]}


@pytest.mark.parametrize("header", ["Punkt;Rechts;Hoch\n;mm;mm", "Punkt;Rechts (mm);Hoch (mm)"])
def test_anchors_become_metres_whatever_their_columns_are_called(saved, header):
    assert read_table(saved(f"{header}\n7;1500;-2000"), AXES) == {"7": [1.5, -2]}


def test_a_pose_is_taken_by_name(saved):
    path = saved("yaw (deg),size,pitch,roll,z,y,x,id\n180,9,0.2,0.1,3,2,1,a")
    assert read_table(path, (*AXES, *ANGLES)) == {"a": [1, 2, 3, 0.1, 0.2, math.pi]}


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("All in mm\nid,x,y\n7,1,2", "'x' in column 2 has no unit .* line 1 says mm"),
        ("id,x,y,yaw\n7,1,2,90", "'yaw' in column 4 is too large for radians"),
        ("# in feet\n7,1,2", "read as metres, though line 1 says feet"),
        ("id,size,x,y\n7,9,1,2", "in the order size, x, y"),
        ("id,x_furlong,y_furlong\n7,1,2", "in the order x furlong, y furlong"),
        ("id,x,y,yawDeg\n7,1,2,90", "'yawDeg' in column 4 is kept in deg"),
        ("id,range (furlong)\n7,1", "is kept in furlong"),
        (",7,1\n,8,2", "'7' in column 2 is read as a key"),
        ("id,x,y\n6,,\n7,1,2", ":2: '6' in column 1 was left out"),
        ("id,x,y\n7,1,2\ndock", ":3: 'dock' in column 1 was left out"),
    ],
)
def test_a_doubt_is_told(saved, caplog, text, warning):
    with caplog.at_level(logging.WARNING, "rspkf"):
        assert "7" in read_table(saved(text))
    assert re.search(warning, caplog.text)


def test_other_numbers_keep_their_places_but_are_no_anchor_s_height(saved):
    path = saved("id,y,x,accuracy\n7,-2,1.5,0.1\n8,0,1234.25,0.2")
    assert read_table(path)["7"] == [1.5, -2, 0.1]
    uwb = {"kind": "range", "topic": "uwb", "anchors": "map"}
    model = load_model({"preset": "planar", "tables.map": str(path), "sensors.uwb": uwb})
    assert model.document.tree["tables"]["map"] == MAP


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y\n7,1.5,-2\n8,1.O,0", ":3: '1.O' in column 2 is not a number"),
        ("id,x,y\n7,1.5,\n8,1,0", ":2: an empty cell in column 3"),
        ("7,1.5m,2\n8,1m,0", ":1: '1.5m' in column 2"),
        ("id,x,y\n7,1e999,2", ":2: '1e999'"),
        ("id,x,y\n7,1,5,-2,0", ":2: '-2' in column 4 lies beyond the header"),
        ("id;x;y\n7;1,5;2.5", ":2: '2.5' in column 3"),
        ('id,x,y\n7,"1,234",2', ":2: '1,234' in column 2 may hold thousands"),
        ("id,x,y\n7,1,2\n7,3,4", ":3: '7' in column 1 is a duplicate"),
        ("id,x,X\n7,1,2", ":1: 'X' in column 3"),
        ("x,y\n1,2", "no column of keys"),
        ("id,x,y\n", "no row"),
        ("id,x (furlong),y\n7,1,2", ":1: .* 'furlong' is no known unit of length. Convert"),
        ("id,x,y\n,deg,deg\n7,1,2", ":2: 'deg' in column 2 .* no known unit of length"),
        (",1.5,-2\n,3,4", ":1: an empty cell in column 1 stands where a key should"),
        ("a,#DIV/0!,#DIV/0!\nb,1,2", ":1: '#DIV/0!' in column 2 is not a number"),
        ("x,y,id\n#REF!,1,a\n1,2,b", ":2: '#REF!' in column 1 is not a number"),
        ("id,x,y\n#3,1.O,2\n4,1,2", ":2: '1.O' in column 2"),
        ("id,x,y\na,1,2\nb,tbd,tbd\nc,1,2", ":3: 'tbd' in column 2"),
        ('7,1,2,"door\n8,3,4', "opens a quote that never ends"),
    ],
)
def test_a_mistake_is_named_by_its_cell(saved, text, message):
    with pytest.raises(RspkfError, match=message):
        read_table(saved(text))
