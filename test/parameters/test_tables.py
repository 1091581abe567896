"""A map in CSV, as spreadsheets and people write it."""

import pytest

from rspkf_ros import RspkfError, load_model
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
    ],
)
def test_each_form_gives_the_same_map(saved, text):
    assert read_table(saved(text)) == MAP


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
    ],
)
def test_a_mistake_is_named_by_its_cell(saved, text, message):
    with pytest.raises(RspkfError, match=message):
        read_table(saved(text))
