"""One HTML page that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Iterator, Mapping
from html import escape

import numpy as np
from matplotlib.figure import Figure

from rspkf_ros.analysis.evaluation.assessment import Assessment, smoothed_track
from rspkf_ros.analysis.evaluation.overview import fault_figure, timeline_figure, track_figure
from rspkf_ros.analysis.evaluation.panels import Filters
from rspkf_ros.analysis.evaluation.plots import figures
from rspkf_ros.analysis.evaluation.summary import tables
from rspkf_ros.analysis.evaluation.verdict import WORDS, Verdict, dated, position_deviation
from rspkf_ros.analysis.page import PAGE_START

_HEAD = """<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, li, dd { overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.2rem; margin: 2rem 0 0.4rem; }
dl { display: grid; grid-template-columns: auto 1fr; gap: 0 1rem; }
dd { margin: 0; }
dt, p { color: #555; margin: 0 0 0.2rem; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.95rem; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #ddd;
  white-space: nowrap; }
th:first-child, td:first-child { text-align: left; padding-left: 0; white-space: normal; }
img { width: 100%; }
header { border-left: 0.5rem solid; padding: 0.7rem 1rem; margin-bottom: 1rem; }
header h1 { margin: 0; }
header p, li span { color: #1b1b1b; font-weight: normal; }
ol { margin: 0.5rem 0 0; padding-left: 2rem; }
li { font-weight: bold; margin-top: 0.3rem; }
.sound { color: #1a6b3c; }
.doubtful { color: #8a5c00; }
.failed { color: #b3261e; }
header.sound { background: #edf7f0; }
header.unverified { color: #555; background: #f2f2f2; }
header.doubtful { background: #fdf6e3; }
header.failed { background: #fdeeed; }
li.sound { color: #555; }
</style>"""

_CAPTIONS = {
    "Error against truth": "A NEES of 1 is honest. Above that, the covariance is too small.",
    "Messages": "A part is one element of an array, or one group of channels.",
    "Learnt noise": "What filter.adaptive had put on the model's figures by the end of the bag.",
    "Error terms": "What filter.calibrate had learnt by the end of the bag. A share is the part "
    "of the position's variance that knowing the term would remove, averaged over the run. Shares "
    "of correlated terms overlap, so they do not add up.",
    "Innovations": "Measured less predicted, in the channel's units. Overconfidence is the NIS "
    "of sums over time, and exceeds the plain NIS when errors persist.",
}


def report(filters: Filters, about: Mapping[str, str], verdict: Verdict) -> str:
    """`about` names the model, the bag and the truth."""
    own, word = next(iter(filters.values())), verdict.word
    title = escape(f"{word.capitalize()}: {about['model']}")
    facts = "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in about.items())
    items = "".join(
        f'<li class="{WORDS[remark.level]}"><span>{escape(dated(remark, own))}</span></li>'
        for remark in verdict.remarks
    )
    parts = [
        PAGE_START,
        _HEAD,
        f"<title>{title}</title>",
        f'<header class="{word}"><h1>Verdict: {word}</h1>',
    ]
    parts += [f"<p>{escape(verdict.summary)}</p><ol>{items}</ol></header>", f"<dl>{facts}</dl>"]
    parts += [_section(*made) for made in _overview(filters, own, verdict)]
    for heading, table in tables({label: one.figures for label, one in filters.items()}).items():
        parts.append(f"<h2>{heading}</h2><p>{_CAPTIONS[heading]}</p><div>{table.html()}</div>")
    if own.figures["next_step"]:
        parts.append(f"<p><b>{escape(own.figures['next_step'])}</b></p>")
    parts += [_section(*made) for made in figures(filters)]
    return "\n".join([*parts, "</html>\n"])


def _overview(
    filters: Filters, own: Assessment, verdict: Verdict
) -> Iterator[tuple[str, str, Figure]]:
    if own.track.poses is None or len(own.track.stamps) < 2:
        return
    if position_deviation(own.track).any():
        caption = "The error should stay under 3σ. Numbers mark the remarks above."
        yield "Over time", caption, timeline_figure(own, verdict.remarks)
    if own.recording.estimator.model.settings["filter"]["faults"]:
        caption = "Each sensor's chance of being at fault, along the route."
        yield "Faults", caption, fault_figure(own)
    if np.ptp(own.track.poses[:, :2], axis=0).all():
        caption, smoothed = "From above, in the estimate's frame.", None
        if not own.errors:
            smoothed = smoothed_track(own)
            caption += (
                " With no truth, the smoothed track is the best guess: it uses the whole bag."
            )
        yield "Track", caption, track_figure(filters, own, verdict.remarks, smoothed)


def _section(heading: str, caption: str, figure: Figure) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=140)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    heading, caption = escape(heading), escape(caption)
    return f'<h2>{heading}</h2><p>{caption}</p><img alt="{heading}" src="{source}">'
