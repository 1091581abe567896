"""The result of tuning, in tables."""

from rspkf_ros.analysis.tables import Table, figure
from rspkf_ros.analysis.tuning.tuned_file import Changes, written
from rspkf_ros.analysis.tuning.tuner import Tuner
from rspkf_ros.analysis.tuning.yaml_edit import flow_text
from rspkf_ros.model.model import Model


def changes_table(given: Model, changes: Changes) -> Table:
    """Each key as the file had it, and as it is written."""
    before = {key: written(given, key) for key in changes}
    rows = [
        [key, "-" if before[key] is None else flow_text(before[key]), flow_text(value)]
        for key, value in changes.items()
    ]
    return Table(["setting", "before", "after"], rows)


def grades_table(tuner: Tuner) -> Table:
    """How the given file and the tuned one do on the bag."""
    before, after, rows = tuner.given, tuner.grade, {}
    if before.errors is not None and after.errors is not None:
        rows["RMSE"] = before.errors.rmse, after.errors.rmse
        rows["NEES per degree of freedom"] = before.errors.nees, after.errors.nees
    for (index, channel), old in before.fits.items():
        source, new = tuner.model.sources[index], after.fits[index, channel]
        name = f"{source.name}.{source.channels[channel]}"
        rows[f"{name}: log likelihood per value"] = -old.loss, -new.loss
        rows[f"{name}: overconfidence"] = old.overconfidence, new.overconfidence
    cells = [[label, *map(figure, values)] for label, values in rows.items()]
    return Table(["on this bag", "before", "after"], cells)
