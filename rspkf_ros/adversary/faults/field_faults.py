"""The faults of real robots. They spoil the messages of a nominal run, and leave its truth."""

import numpy as np

from rspkf_ros.adversary.density.fields import bend_fields
from rspkf_ros.adversary.density.measurement_fields import MeasurementFields
from rspkf_ros.adversary.density.target import Target
from rspkf_ros.adversary.faults.noise_faults import Fault, fields_named, wheel_fields
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.messages.reads import Read

_STEP_DEVIATIONS = 10.0


def spoil(target: Target, fault: Fault, samples: Samples, index: int) -> None:
    """Apply the fault to one sample, which is the target's last run."""
    packed, fields = target.packed, samples.fields[index]
    for source in fault.sources:
        own = (packed.sources == source) & samples.sent[index]
        hit = np.flatnonzero(own & fault.covers(packed.stamps))
        if not len(hit):
            continue
        if fault.name == "dropout":
            samples.sent[index, hit] = False
        elif fault.name == "clock_offset":
            samples.clock_errors[hit] = round((fault.size or 0) * 1e9)
        elif fault.name == "stuck":
            _stick(target, fields, hit)
        elif fault.name == "wheel_slip":
            _slip(target, fault, fields, hit, np.flatnonzero(own & (packed.stamps > fault.end)))
        else:
            _step_or_scale(target, fault, fields, hit)


def _places(target: Target, message: int, reads: list[Read]) -> Integers:
    """Where these fields of each element lie, among the values of all messages."""
    packed = target.packed
    source = target.model.sources[packed.sources[message]]
    slots = np.array([source.prepare.reads[read] for read in reads], np.int64)
    elements = np.arange(packed.elements[message])[:, None] * len(source.element_reads)
    return (packed.starts[message] + elements + slots).ravel()


def _fields_of(target: Target, message: int) -> MeasurementFields:
    return MeasurementFields(target.model, target.model.sources[target.packed.sources[message]])


def _stick(target: Target, fields: Vector, hit: Integers) -> None:
    measurement_fields, frozen = _fields_of(target, hit[0]), np.zeros(0)
    for message in hit:
        places = _places(target, message, measurement_fields.free + measurement_fields.driving)
        frozen = np.append(frozen, fields[places[len(frozen) :]])
        fields[places] = frozen[: len(places)]


def _slip(target: Target, fault: Fault, fields: Vector, hit: Integers, later: Integers) -> None:
    """Speeds read high. A position that the wheels have summed keeps what it gained."""
    measurement_fields, extra = _fields_of(target, hit[0]), (fault.size or 0) - 1
    speeds, positions = wheel_fields(
        target.model, target.model.sources[target.packed.sources[hit[0]]]
    )
    if not (speeds or positions):
        speeds = measurement_fields.free + measurement_fields.driving
    first, gained = fields[_places(target, hit[0], positions)], np.zeros(0)
    for message in hit:
        fields[_places(target, message, speeds)] *= 1 + extra
        gained = extra * (fields[_places(target, message, positions)] - first)
        fields[_places(target, message, positions)] += gained
    for message in later:
        fields[_places(target, message, positions)] += gained


def _step_or_scale(target: Target, fault: Fault, fields: Vector, hit: Integers) -> None:
    t, packed, index = target.trace, target.packed, target.packed.sources[hit[0]]
    source, sensor = target.model.sources[index], target.runtime.sensors[index]
    channels, driving = fields_named(target.model, source, fault.part)
    change = np.zeros((3, len(source.channels)))
    if fault.size is None:
        change[1, channels] = _STEP_DEVIATIONS
    elif fault.name == "step":
        change[0, channels] = fault.size
    else:
        change[2, channels] = fault.size - 1
    for message in hit:
        places = _places(target, message, driving)
        fields[places] += fault.size or 0 if fault.name == "step" else 0
        fields[places] *= fault.size or 0 if fault.name == "scale" else 1
        values = fields[packed.starts[message] : packed.starts[message + 1]]
        if channels:
            sensor.values[: len(values)] = values
            for element in range(packed.elements[message]):
                bend_fields(sensor, target.links[index], t.scope[t.last[message]], element, change)
            values[:] = sensor.values[: len(values)]
