"""Bags as people have them. Files are made by rosbags, and damaged here."""

import random
import shutil
import sqlite3
import struct
import tracemalloc
from contextlib import closing

import pytest
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.interfaces import QosDurability
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin
from rosbags.typesys import Stores, get_typestore

from rspkf_ros.bags.definitions import (
    parse_definition,
    standard_schema,
    standard_typestore,
    to_schema,
)
from rspkf_ros.bags.reader import Bag, Topic
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.schema import SEQUENCE, Field

STRING = "std_msgs/msg/String"
POINT = "geometry_msgs/msg/PointStamped"
TOPICS = ("/a", "/robot/b")
MCAP, SQLITE = StoragePlugin.MCAP, StoragePlugin.SQLITE3


def sample(count=200, size=50, ros1=False, first=0):
    rng = random.Random(first)
    messages = []
    for index in range(first, first + count):
        text = rng.randbytes(size // 2).hex().encode() + (b"" if ros1 else b"\0")
        raw = (b"" if ros1 else b"\0\1\0\0") + struct.pack("<I", len(text)) + text
        messages.append((TOPICS[index % 2], 10**9 + index * 10**7, raw))
    return messages


def record(writer, store, messages):
    with writer:
        topics = {name: writer.add_connection(name, STRING, typestore=store) for name in TOPICS}
        for topic, stamp, raw in messages:
            writer.write(topics[topic], stamp, raw)


def ros2_bag(path, messages, storage=MCAP, mode=CompressionMode.NONE):
    writer = rosbag2.Writer(path, version=9, storage_plugin=storage)
    writer.set_compression(mode, CompressionFormat.ZSTD)
    record(writer, standard_typestore(), messages)
    return next(file for file in path.iterdir() if file.name != "metadata.yaml")


def ros1_bag(path, messages, compression=None):
    writer = rosbag1.Writer(path)
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    record(writer, get_typestore(Stores.ROS1_NOETIC), messages)
    return path


def read(path):
    with Bag(path) as bag:
        messages = list(bag.messages(bag.topics))
        assert len(messages) == sum(topic.count for topic in bag.topics.values())
        assert (bag.start, bag.end) == (messages[0][1], messages[-1][1])
        return messages, " ".join(bag.warnings)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


FORMATS = [(storage, mode) for storage in (MCAP, SQLITE) for mode in CompressionMode]
FORMATS.remove((SQLITE, CompressionMode.STORAGE))


@pytest.mark.parametrize(("storage", "mode"), FORMATS)
def test_folder_bare_file_and_lost_metadata_agree(tmp_path, storage, mode):
    messages = sample()
    name = ros2_bag(tmp_path / "bag", messages, storage, mode).name
    folder = (tmp_path / "bag").rename(tmp_path / "run #1 100%?")
    for path in (folder, folder / name, folder / "metadata.yaml"):
        assert read(path) == (messages, "")
    (folder / "metadata.yaml").write_text("rosbag2_bagfile_information: [")
    assert read(folder)[0] == messages
    (folder / "metadata.yaml").unlink()
    found, warnings = read(folder)
    assert found == messages and "no usable metadata.yaml" in warnings


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_ros1(tmp_path, compression):
    messages = sample(ros1=True)
    assert read(ros1_bag(tmp_path / "a.bag", messages, compression)) == (messages, "")


def any_bag(folder, kind, count, size, shuffle=False):
    messages = sample(count, size, ros1=kind.startswith("ros1"))
    written = random.Random(0).sample(messages, count) if shuffle else messages
    if kind.startswith("ros1"):
        return ros1_bag(folder / "a.bag", written, kind[5:].upper()), messages
    storage, _, mode = kind.upper().partition("-")
    mode = CompressionMode[mode or "NONE"]
    return ros2_bag(folder / "bag", written, StoragePlugin[storage], mode), messages


@pytest.mark.parametrize("kind", ["mcap", "sqlite3", "ros1"])
def test_order_topics_and_start(tmp_path, kind):
    file, messages = any_bag(tmp_path, kind, 600, 5000, shuffle=True)
    assert read(file)[0] == messages
    with Bag(file) as bag:
        assert list(bag.messages(["b"], start=messages[301][1])) == messages[301::2]
        assert list(bag.messages([])) == []


@pytest.mark.parametrize("kind", ["mcap", "sqlite3", "ros1"])
def test_memory_does_not_grow_with_the_bag(tmp_path, kind):
    with Bag(any_bag(tmp_path, kind, 2000, 10_000)[0]) as bag:
        tracemalloc.start()
        total = sum(len(raw) for _, _, raw in bag.messages(TOPICS))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < total / 3


@pytest.mark.parametrize("zeros", [0, 8192])
@pytest.mark.parametrize(
    "kind", ["mcap", "mcap-storage", "mcap-file", "sqlite3", "sqlite3-file", "ros1", "ros1-lz4"]
)
def test_power_loss_keeps_the_start(tmp_path, kind, zeros, caplog):
    file, messages = any_bag(tmp_path, kind, 3000, 1000)
    data = file.read_bytes()
    file.write_bytes(data[: len(data) * 6 // 10] + bytes(zeros))
    before = contents(tmp_path)
    found, warnings = read(file)
    assert found == messages[: len(found)]
    assert len(found) > 0.5 * len(messages)
    assert "cut off" in warnings and "cut off" in caplog.text
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("count", "size"), [(6000, 500), (6000, 50), (300, 3000), (60, 30_000)])
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_a_cut_sqlite_file_gives_its_share_of_messages(tmp_path, count, size, share):
    """The first is large enough to lose every page that points to its rows."""
    file = ros2_bag(tmp_path / "bag", messages := sample(count, size), SQLITE)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    found, warnings = read(file)
    assert found == messages[: len(found)] and f"the {len(found):,} messages" in warnings
    assert len(found) / count == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize("kind", ["mcap", "mcap-storage", "sqlite3", "ros1", "ros1-bz2"])
def test_any_cut_or_flipped_byte_gives_messages_or_our_error(tmp_path, kind):
    file, messages = any_bag(tmp_path, kind, 100, 200)
    data, rng = file.read_bytes(), random.Random(1)
    for _ in range(25):
        place = rng.randrange(len(data))
        flipped = data[:place] + bytes([data[place] ^ 0xFF]) + data[place + 1 :]
        for damaged in (data[:place], flipped):
            file.write_bytes(damaged)
            try:
                with Bag(file) as bag:
                    found = list(bag.messages(bag.topics))
            except RspkfError:
                continue
            if damaged is not flipped:
                assert found == messages[: len(found)]
                assert bag.warnings or found == messages


@pytest.mark.parametrize("compression", [None, "LZ4"])
def test_ros1_bag_that_was_still_being_recorded(tmp_path, compression):
    messages = sample(ros1=True)
    data = bytearray(ros1_bag(tmp_path / "a.bag", messages, compression).read_bytes())
    index = data.index(b"index_pos=") + 10
    data[index : index + 8] = bytes(8)
    chunk = 13 + 4096
    size_at = chunk + 4 + struct.unpack_from("<I", data, chunk)[0]
    end = size_at + 4 + struct.unpack_from("<I", data, size_at)[0]
    data[size_at : size_at + 4] = bytes(4)
    (tmp_path / "a.bag.active").write_bytes(data[:end])
    found, warnings = read(tmp_path / "a.bag.active")
    assert found == messages and "cut off" in warnings


def test_messages_left_in_a_write_ahead_log(tmp_path):
    messages = sample()
    file = ros2_bag(tmp_path / "live", messages[:100], SQLITE)
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        rows = [(TOPICS.index(topic) + 1, stamp, raw) for topic, stamp, raw in messages[100:]]
        database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", rows)
        database.commit()
        shutil.copytree(file.parent, tmp_path / "crashed")
    before = contents(tmp_path)
    assert read(tmp_path / "crashed")[0] == messages
    assert contents(tmp_path) == before


@pytest.mark.parametrize("overlap", [False, True])
def test_split_bag(tmp_path, overlap):
    messages, folder = sample(120), tmp_path / "split"
    folder.mkdir()
    for n in range(12):
        part = messages[n::12] if overlap else messages[10 * n : 10 * n + 10]
        ros2_bag(tmp_path / str(n), part).rename(folder / f"s_{n}.mcap")
    (folder / "s_12.mcap").touch()
    found, warnings = read(folder)
    assert found == messages and "s_12.mcap is empty" in warnings
    names = [f"s_{n}.mcap" for n in (*range(12), 13)]
    (folder / "metadata.yaml").write_text(
        f"rosbag2_bagfile_information:\n  relative_file_paths: {names}"
    )
    found, warnings = read(folder)
    assert found == messages and "lacks s_13" in warnings and "not list s_12" in warnings


def test_things_that_are_no_recording(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "zero.mcap").touch()
    (tmp_path / "text.bag").write_text("t,x\n0,1\n")
    with closing(sqlite3.connect(tmp_path / "other.db3")) as database:
        database.execute("CREATE TABLE other(x)")
    ros2_bag(tmp_path / "mcap", [])
    ros2_bag(tmp_path / "sqlite", [], SQLITE)
    ros1_bag(tmp_path / "none.bag", [])
    for name, cause in {
        "absent": "does not exist",
        "folder": "holds no recording",
        "zero.mcap": "is empty",
        "text.bag": "not a bag",
        "other.db3": "not a readable bag",
        "mcap": "no messages",
        "sqlite": "no messages",
        "none.bag": "no messages",
    }.items():
        with pytest.raises(RspkfError, match=cause):
            Bag(tmp_path / name)


def test_finding_topics(tmp_path):
    with BagWriter(tmp_path / "bag") as writer:
        for name in ("/imu", "/r/imu", "/r/odom", "/r/fix", "/s/fix"):
            writer.add_topic(name, STRING)
        writer.write("/imu", 1, sample(1)[0][2])
    with Bag(tmp_path / "bag") as bag:
        asked = ("imu", "/imu", "odom", "/odom", "dom", "fix")
        assert [bag.find(name) for name in asked] == ["/imu", "/imu", "/r/odom", None, None, None]
        assert bag.topics["/r/odom"] == Topic("/r/odom", STRING, 0)
        with pytest.raises(RspkfError, match="/r/fix or /s/fix"):
            bag.require("fix")
        with pytest.raises(RspkfError, match="It has: /imu .*/r/odom"):
            bag.require("gps")
        with pytest.raises(RspkfError, match="does not fit"):
            bag.decode("/imu", b"\0\1\0\0\xff")


def test_bag_without_definitions_is_read_as_its_distribution(tmp_path):
    file = ros2_bag(tmp_path / "bag", sample(), SQLITE)
    (file.parent / "metadata.yaml").unlink()
    with closing(sqlite3.connect(file)) as database:
        database.executescript(
            "DROP TABLE message_definitions; UPDATE schema SET ros_distro = 'humble';"
            "UPDATE topics SET type = 'my_msgs/msg/Secret' WHERE name = '/robot/b'"
        )
    variance, kind = Field("variance", "float32"), "sensor_msgs/msg/Range"
    with Bag(file) as bag:
        assert variance in standard_schema()[kind] and variance not in bag.schema[kind]
        assert len(bag.decode("/a", sample(1)[0][2]).data) == 50
        with pytest.raises(RspkfError, match="definition of my_msgs/msg/Secret"):
            bag.require("b")


def test_a_type_that_the_bag_does_not_define_comes_from_the_workspace(tmp_path, monkeypatch):
    file = ros2_bag(tmp_path / "bag", sample(), SQLITE)
    (file.parent / "metadata.yaml").unlink()
    with closing(sqlite3.connect(file)) as database:
        database.executescript(
            "DROP TABLE message_definitions; UPDATE topics SET type = 'my_msgs/msg/Outer'"
        )
    (folder := tmp_path / "share/my_msgs/msg").mkdir(parents=True)
    (folder / "Outer.msg").write_text("Inner inner\n")
    (folder / "Inner.msg").write_text("string word\n")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    with Bag(file) as bag:
        topic, _, raw = next(bag.messages(["a"]))
        assert bag.decode(topic, raw).inner.word.encode() == raw[8:-1]


def test_idl_definitions():
    idl = "module m { module msg { struct P { sequence<double> x; long y[2]; }; }; };\n"
    for text in (idl, f"{'=' * 80}\nIDL: m/msg/P\n{idl}"):
        fields = to_schema(parse_definition("m/msg/P", text))["m/msg/P"]
        assert fields == (Field("x", "float64", SEQUENCE), Field("y", "int32", 2))


def test_ros1_header_keeps_seq_until_converted(tmp_path):
    raw = struct.pack("<IIII3s3d", 7, 5, 6, 3, b"map", 1, 2, 3)
    with rosbag1.Writer(tmp_path / "a.bag") as writer:
        store = get_typestore(Stores.ROS1_NOETIC)
        writer.write(writer.add_connection("point", POINT, typestore=store), 1, raw)
    with Bag(tmp_path / "a.bag") as bag:
        assert bag.ros1 and bag.schema["std_msgs/msg/Header"][0] == Field("seq", "uint32")
        assert bag.decode("/point", raw).header.seq == 7
        cdr = b"\0\1\0\0" + struct.pack("<III4s3d", 5, 6, 4, b"map", 1, 2, 3)
        assert bag.to_cdr("/point", raw) == cdr


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_written_bag_is_standard(tmp_path, storage):
    schema = {
        "m/msg/List": (Field("header", "std_msgs/msg/Header"), Field("all", "m/msg/P", SEQUENCE)),
        "m/msg/P": (Field("xy", "int32", 2),),
    }
    raw = b"\0\1\0\0" + struct.pack("<III4sIii", 5, 6, 4, b"map", 1, 8, 9)
    with BagWriter(tmp_path / "bag", storage, custom={"seed": "1"}) as writer:
        writer.add_topic("list", "m/msg/List", schema)
        writer.add_topic("/tf_static", "tf2_msgs/msg/TFMessage", latched=True)
        writer.write("list", 3, raw)
    with AnyReader([tmp_path / "bag"]) as reader:
        ((connection, stamp, data),) = reader.messages()
        assert (connection.topic, stamp) == ("/list", 3)
        assert list(reader.deserialize(data, connection.msgtype).all[0].xy) == [8, 9]
        (qos,) = reader.connections[1].ext.offered_qos_profiles
        assert qos.durability == QosDurability.TRANSIENT_LOCAL
    with Bag(tmp_path / "bag") as bag:
        assert bag.custom == {"seed": "1"}
        assert {name: bag.schema[name] for name in schema} == schema


def test_writer_loses_nothing(tmp_path):
    ros2_bag(tmp_path / "bag", sample())
    before = contents(tmp_path)
    with pytest.raises(RspkfError, match="no output"), BagWriter(tmp_path / "bag", force=True):
        pass
    with (
        pytest.raises(RspkfError, match="Did you mean 'sensor_msgs/msg/Imu'"),
        BagWriter(tmp_path / "new") as writer,
    ):
        writer.add_topic("/imu", "sensor_msgs/msg/IMU")
    with pytest.raises(RspkfError, match="without"):
        BagWriter(tmp_path / "bag#2", "sqlite3")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "name", ["labyrinth", "husky.bag", "turtlebot_jazzy", "turtlebot_dropouts"]
)
def test_real_recordings_match_rosbags(data, name):
    with AnyReader([data / name], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
        expected = [(c.topic, stamp, bytes(raw)) for c, stamp, raw in reader.messages()]
    found, warnings = read(data / name)
    assert sorted(found) == sorted(expected) and not warnings
    assert [message[1] for message in found] == [message[1] for message in expected]
