"""`rspkf cache`. What a robot makes of its folder is in test/nodes."""

import shutil

from builders import estimator, walk

from rspkf_ros.cli import cache_command
from rspkf_ros.cli.main import main
from rspkf_ros.jit.cache import cache_folder
from rspkf_ros.parameters.parameter_file import format_parameters


def test_it_mends_a_damaged_folder_and_says_which_types_it_left_out(tmp_path, monkeypatch, caplog):
    estimator(walk())  # Its compiled functions save most of the time.
    folder, path = tmp_path / "compiled", tmp_path / "model.yaml"
    shutil.copytree(cache_folder() / "functions", folder / "functions")
    wheels = {"kind": "twist", "topic": "vel", "default_variance": 0.1}
    path.write_text(format_parameters({"preset": "planar", "sensors": {"wheels": wheels}}))
    monkeypatch.setattr(cache_command, "_MOST_VARIANTS", 1)
    command = ["cache", str(path), "-o", str(folder), "--cpu", "native"]
    assert main(command) == 0 and "Set 'type' for each of wheels" in caplog.text
    libraries = [*folder.glob("model-*.so"), *folder.glob("review.close-*.so")]
    for library in libraries:
        library.unlink()  # This process has the old file mapped.
        library.write_bytes(b"cut short")
    assert main(command) == 0
    assert [library.read_bytes()[:4] for library in libraries] == [b"\x7fELF"] * 2


def test_with_no_linker_it_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    assert main(["cache", "-o", str(tmp_path / "compiled")]) == 1
    assert "Install binutils" in capsys.readouterr().err and not any(tmp_path.iterdir())
