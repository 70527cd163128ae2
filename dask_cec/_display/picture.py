"""The picture of an assignment, for the notebook and for the dashboard page."""

import uuid
from collections import defaultdict
from collections.abc import Mapping
from html import escape
from itertools import cycle

import numpy as np
from dask.utils import format_bytes

from dask_cec._display import status
from dask_cec._planning.sharing import Geometry
from dask_cec._protocol.messages import Snapshot, SnapshotWorker
from dask_cec._schemes.scheme import Scheme
from dask_cec._types import Array

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
_BAND_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
# The colour of the margin: as asked for, short, or too few shards for a product.
_GOOD = "#00694d"
_THIN = "#8a5a00"
_BAD = "#b3261e"
# With this many workers or more, cards are small.
_COMPACT_FROM = 17
# The pixels that a card's columns share.
_CARD_WIDTH = 200

# The top and the bottom of a run of rows, as fractions of a shard.
Band = tuple[float, float]

_STYLE = """
.cec{font:13px/1.35 system-ui,sans-serif;margin-bottom:24px}
.cec h3{font-size:15px;margin:0 0 6px;overflow-wrap:anywhere}
.cec p{margin:6px 0}
.cec .margin{color:#fff;border-radius:4px;padding:2px 8px;font-weight:600}
.cec .note{opacity:.7}
.cec .workers{display:flex;flex-wrap:wrap;gap:6px;margin:10px 0}
.cec .worker{border:1px solid #8885;border-radius:4px;padding:6px;width:min-content;min-width:128px}
.cec .compact .worker{min-width:76px;padding:4px;font-size:11px}
.cec .worker b,.cec .worker i{display:block;overflow-wrap:anywhere}
.cec .worker div{white-space:nowrap}
.cec .worker svg{display:block;margin:3px 0}
.cec .loan{fill:#8883;stroke:currentColor;stroke-dasharray:3 2}
.cec .away{border:1px dashed #b3261e}
"""


def render(snapshot: Snapshot, scheme: Scheme) -> str:
    """Draw a card for each worker, with a column for each of its shards. Cards wrap."""
    plan = scheme.sketch(snapshot.lineup.workers)
    # One gradient holds every band, so a column costs a rectangle per run of rows, not per set.
    gradient = f"cec-{uuid.uuid4().hex}"
    computed = _bands(plan.jobs if plan else {}, scheme.geometry)
    stops = [
        f'<stop offset="{edge:.5f}" stop-color="{colour}"/>'
        for band, colour in zip(plan.bands if plan else (), cycle(_BAND_COLOURS))
        for edge in band
    ]

    compact = len(snapshot.workers) >= _COMPACT_FROM
    height = 48 if compact else 150
    loans = _bands(
        {worker.address: np.array(worker.loans) for worker in snapshot.workers}, scheme.geometry
    )
    cards = [
        _card(worker, computed, loans, gradient, height, compact) for worker in snapshot.workers
    ]
    colour = _margin_colour(snapshot) if plan else _BAD
    cards_class = "workers compact" if compact else "workers"
    caption = plan.caption if plan else ""
    if loans:
        caption += " Dashed rows are on loan."
    if snapshot.refusal:
        caption += f" {escape(snapshot.refusal)}"
    return (
        f'<div class="cec"><style>{_STYLE}</style><h3>{escape(status.title(snapshot))}</h3>'
        f'<p><span class="margin" style="background:{colour}">'
        f"{status.summary(snapshot)}</span> "
        f'<span class="note">products: {snapshot.products:,}, '
        f"recoveries: {snapshot.recoveries:,}</span></p>"
        f'<svg width="0" height="0" style="position:absolute"><linearGradient id="{gradient}" '
        f'gradientUnits="userSpaceOnUse" x2="0" y2="{height}">'
        f"{''.join(stops)}</linearGradient></svg>"
        f'<div class="{cards_class}">{"".join(cards)}</div>'
        '<p class="note">A column is a shard, with its rows from top to bottom. '
        f"{caption}</p>"
        "</div>"
    )


def _margin_colour(snapshot: Snapshot) -> str:
    has_several_domains = len({worker.domain for worker in snapshot.workers}) > 1
    lacks_domains = has_several_domains and snapshot.tolerates_domains < snapshot.domains_asked
    lacks_workers = snapshot.tolerates < snapshot.manifest.tolerate
    return _THIN if lacks_domains or lacks_workers else _GOOD


def _bands(jobs: Mapping[str, Array], geometry: Geometry) -> dict[tuple[str, int], list[Band]]:
    """Return each address's spans as fractions of their shards, by address and shard."""
    bands = defaultdict(list)
    for address, spans in jobs.items():
        for shard, start, stop in spans.tolist():
            _, first, last = geometry.span(shard)
            height = last - first
            bands[address, shard].append(((start - first) / height, (stop - first) / height))
    return bands


def _card(
    worker: SnapshotWorker,
    computed: dict[tuple[str, int], list[Band]],
    loans: dict[tuple[str, int], list[Band]],
    gradient: str,
    height: int,
    compact: bool,
) -> str:
    """Draw one worker: its shards and loans, the rows of them that it computes, and its figures."""
    # Many shards get narrow columns, and then no numbers.
    shards = [*worker.shards, *dict.fromkeys(shard for shard, _, _ in worker.loans)]
    widest = 22 if compact else 36
    width = max(2, min(widest, _CARD_WIDTH // max(1, len(shards)) - 3))
    columns = []
    for index, shard in enumerate(shards):
        position = f'x="{index * (width + 3)}" width="{width}"'
        if shard in worker.shards:
            columns.append(f'<rect {position} height="{height}" fill="#8883"/>')
        columns += [
            f'<rect {position} y="{top * height:.2f}" height="{(bottom - top) * height:.2f}" '
            'class="loan"/>'
            for top, bottom in loans.get((worker.address, shard), ())
        ]
        columns += [
            f'<rect {position} y="{top * height:.2f}" height="{(bottom - top) * height:.2f}" '
            f'fill="url(#{gradient})"/>'
            for top, bottom in computed.get((worker.address, shard), ())
        ]
        if width >= 12:
            columns.append(
                f'<text x="{index * (width + 3) + width / 2}" y="{height + 11}" font-size="10" '
                f'text-anchor="middle" fill="currentColor">{shard}</text>'
            )
    is_live = worker.state == "live"
    card_class = "worker" if is_live else "worker away"
    activity = f"load {worker.load:.2f}" if is_live else worker.state
    memory = format_bytes(worker.shard_bytes)
    limit = f"{memory} of {format_bytes(worker.memory)}"
    borrowed = f"<div>borrowed {worker.borrowed:.2f}</div>" if worker.loans else ""
    domain = "" if worker.domain is None else f"<i>{escape(status.printable(worker.domain))}</i>"
    return (
        f'<div class="{card_class}" title="{limit}">'
        f'<svg width="{max(1, len(shards)) * (width + 3)}" height="{height + 13}">'
        f"{''.join(columns)}</svg><b>{escape(status.printable(worker.name))}</b>{domain}"
        f"<div>{activity}</div>"
        f"<div>{status.speed_text(worker)} shards/s</div>{borrowed}"
        f"<div>{memory if compact else limit}</div></div>"
    )
