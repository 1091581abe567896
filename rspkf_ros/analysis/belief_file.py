"""The beliefs of a long run, kept in a temporary file."""

import tempfile
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from rspkf_ros.jit.records import Vector


class BeliefFile:
    """Indexed like a matrix with a row for each belief. Only the rows asked for are read."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.places = array("q")
        """Where each row starts in the file. To delete one here is to delete its row."""
        self._file = tempfile.TemporaryFile(prefix="rspkf-")  # noqa: SIM115

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Any) -> Any:
        places = np.frombuffer(self.places, np.int64)[rows]
        beliefs = np.empty((*places.shape, self.width))
        for place, belief in zip(places.flat, beliefs.reshape(-1, self.width), strict=True):
            self._file.seek(place)
            self._file.readinto(belief.data)
        return beliefs

    def __iter__(self) -> Iterator[Vector]:
        return (self[row] for row in range(len(self)))

    def __del__(self) -> None:
        self._file.close()

    def append(self, belief: Vector) -> None:
        """Add a row at the end."""
        self.places.append(self._file.seek(0, 2))
        self._file.write(belief.data)

    def replace_last(self, belief: Vector) -> None:
        """Write over the last row."""
        self._file.seek(self.places[-1])
        self._file.write(belief.data)
