"""The messages of one sample's bag, in order, and a check of what a filter makes of them."""

import bisect
from collections.abc import Iterator

import numpy as np

from rspkf_ros.adversary.bags.template import Message, Template, is_stamped, restamped
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.bags.reader import TRUTH_TOPIC
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.inputs.frames import TF_TYPE
from rspkf_ros.fusion.state.leg_start import START_IN_BAGS, START_TOPIC, START_TYPE, set_start
from rspkf_ros.messages.encoder import encode, header, offset_of

TRUTH_NAME, _TRUTH_TYPE = f"/{TRUTH_TOPIC}", "sensor_msgs/msg/JointState"

_NOTICEABLE = 0.01  # In standard deviations.


def _truths(template: Template, samples: Samples, index: int) -> list[bytes]:
    """Empty where the truth is NaN, and so is not to be scored."""
    names = template.model.states
    joints = {"header": header(0), "name": names, "position": [0.0] * len(names)}
    blank = encode(template.schema, _TRUTH_TYPE, joints)
    start = offset_of(template.schema, _TRUTH_TYPE, blank, "position[0]")
    middle, end = blank[12:start], blank[start + 8 * len(names) :]
    stamps = np.stack(np.divmod(samples.stamps, 10**9), axis=1).astype("<i4")
    return [
        b"".join((blank[:4], stamp.tobytes(), middle, state.tobytes(), end))
        if np.isfinite(state[0])
        else b""
        for stamp, state in zip(stamps, samples.states[index].astype("<f8"), strict=True)
    ]


def sample_messages(template: Template, samples: Samples, index: int) -> Iterator[Message]:
    """With the truth and the starts of legs. A late message is brought forward into its own leg."""
    filled = template.filled(samples.messages, samples.fields[index])
    owners, truths = np.array(template.owners)[samples.messages], _truths(template, samples, index)
    rows = np.searchsorted(samples.stamps, samples.packed.stamps)
    sent = set(owners[samples.sent[index]].tolist())
    cuts, order, own_row = sorted(samples.starts), dict[int, int](), dict[int, int]()
    for place, (owner, row) in enumerate(zip(owners.tolist(), rows.tolist(), strict=True)):
        order.setdefault(owner, bisect.bisect_right(cuts, place))
        own_row.setdefault(owner, row)
        if error := int(samples.clock_errors[place]):
            source = template.model.sources[samples.packed.sources[place]]
            message = template.messages[owner]._replace(raw=filled[owner])
            filled[owner] = restamped(template.schema, source, message, error).raw
    listed = sorted(order, key=lambda owner: (order[owner], owner))
    arrivals = np.array([template.messages[owner].arrival for owner in listed])
    leg = told = 0
    for owner, arrival in zip(listed, _in_order(template, listed, arrivals).tolist(), strict=True):
        if order[owner] > leg:
            leg = order[owner]
            yield Message(START_TOPIC, arrival, samples.starts[cuts[leg - 1]])
        # Each stamp's truth goes just ahead of the first message that bears it, or a later one.
        due = filter(None, truths[told : own_row[owner] + 1])
        yield from (Message(TRUTH_NAME, arrival, raw) for raw in due)
        told = max(told, own_row[owner] + 1)
        if owner in sent:
            yield Message(template.messages[owner].topic, arrival, filled[owner])


def _in_order(template: Template, owners: list[int], arrivals: np.ndarray) -> np.ndarray:
    """Arrivals that never fall. Those that stamp a message stay as they are."""
    stamping = {s.topic for s in template.model.sources if not is_stamped(template.schema, s)}
    fixed = np.array([template.messages[owner].topic in stamping for owner in owners])
    earliest = np.minimum.accumulate(arrivals[::-1])[::-1]
    return np.maximum.accumulate(np.where(fixed, arrivals, earliest))


def write_sample(bag: BagWriter, template: Template, samples: Samples, index: int) -> None:
    """Fill an open bag."""
    model, schema = template.model, template.schema
    names = {**template.names, TRUTH_NAME: TRUTH_NAME, START_TOPIC: START_IN_BAGS}
    for topic, name in template.names.items():
        bag.add_topic(name, model.topics[topic], schema)
    bag.add_topic(TRUTH_NAME, _TRUTH_TYPE)
    if samples.starts:
        bag.add_topic(START_IN_BAGS, START_TYPE)
    if template.static:
        bag.add_topic("/tf_static", TF_TYPE, schema, latched=True)
    for count, (topic, arrival, raw) in enumerate(sample_messages(template, samples, index)):
        for static in template.static if count == 0 else ():
            bag.write("/tf_static", arrival, static)
        bag.write(names[topic], arrival, raw)


def replayed(
    estimator: Estimator, template: Template, samples: Samples, index: int
) -> Iterator[Estimate]:
    """What a new estimator makes of a sample's own bytes."""
    estimator.bind(template.schema, topics=list(template.names))
    if template.static:
        estimator.frames.bind(template.schema)
    for raw in template.static:
        estimator.frames.add_message(raw, static=True)
    for topic, arrival, raw in sample_messages(template, samples, index):
        if topic == START_TOPIC:
            set_start(estimator, raw)
        elif topic != TRUTH_NAME:
            yield from estimator.process_raw(topic, raw, arrival)
    yield from estimator.flush()


def check_replay(template: Template, samples: Samples) -> Iterator[str]:
    """Filter the first sample's own bytes, and compare with the filter that was attacked."""
    if template.model.settings["filter"]["adaptive"]:
        return  # It goes on learning, and the attacked one does not.
    if samples.diagnostics.bounded and not samples.sent[0].all():
        return  # The attacked filter took messages that the bag lacks.
    estimator, space = Estimator(template.model, gated=False), template.model.space
    rows = {stamp: row for row, stamp in enumerate(samples.stamps.tolist())}
    means, variances = np.full((2, *samples.estimates.shape[1:]), np.nan)
    for found in replayed(estimator, template, samples, 0):
        if (row := rows.get(found.stamp)) is not None:
            means[row], variances[row] = found.mean, found.covariance.diagonal()
    gaps = means - samples.estimates[0]
    turning = [*space.angles, *(i + axis for i in space.rotations for axis in range(3))]
    gaps[:, turning] = (gaps[:, turning] + np.pi) % (2 * np.pi) - np.pi
    gaps = (gaps / (np.sqrt(variances) + 1e-12))[np.isfinite(means[:, 0])]
    sizes = np.sqrt(np.mean(gaps**2, axis=0)) if len(gaps) else np.zeros(1)
    if sizes.max() > _NOTICEABLE:
        yield (
            f"On the bags, the estimate of '{space.names[sizes.argmax()]}' differs from the one "
            f"that was attacked by {sizes.max():.2g} of its standard deviation. A field rounds "
            "(float32, an integer), two sensors share one, or messages arrive out of order. "
            "An .npz holds the exact values."
        )
