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
_BANDS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
_GOOD, _THIN, _BAD = "#00694d", "#8a5a00", "#b3261e"
_COMPACT_FROM = 17
_CARD_WIDTH = 200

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
    ranges = _bands(plan.jobs if plan else {}, scheme.geometry)
    stops = [
        f'<stop offset="{edge:.5f}" stop-color="{colour}"/>'
        for band, colour in zip(plan.bands if plan else (), cycle(_BANDS))
        for edge in band
    ]

    compact = len(snapshot.workers) >= _COMPACT_FROM
    height = 48 if compact else 150
    loans = _bands({row.address: np.array(row.loans) for row in snapshot.workers}, scheme.geometry)
    cards = [_card(row, ranges, loans, gradient, height, compact) for row in snapshot.workers]
    several = len({row.domain for row in snapshot.workers}) > 1
    exposed = several and snapshot.tolerates_domains < snapshot.domains_asked
    colour = _THIN if exposed or snapshot.tolerates < snapshot.manifest.tolerate else _GOOD
    return (
        f'<div class="cec"><style>{_STYLE}</style><h3>{escape(status.title(snapshot))}</h3>'
        f'<p><span class="margin" style="background:{colour if plan else _BAD}">'
        f"{status.summary(snapshot)}</span> "
        f'<span class="note">products: {snapshot.products:,}, '
        f"recoveries: {snapshot.recoveries:,}</span></p>"
        f'<svg width="0" height="0" style="position:absolute"><linearGradient id="{gradient}" '
        f'gradientUnits="userSpaceOnUse" x2="0" y2="{height}">'
        f"{''.join(stops)}</linearGradient></svg>"
        f'<div class="workers{" compact" * compact}">{"".join(cards)}</div>'
        '<p class="note">A column is a shard, with its rows from top to bottom. '
        f"{plan.caption if plan else ''}{' Dashed rows are on loan.' * bool(loans)}</p>"
        "</div>"
    )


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
    row: SnapshotWorker,
    ranges: dict[tuple[str, int], list[Band]],
    loans: dict[tuple[str, int], list[Band]],
    gradient: str,
    height: int,
    compact: bool,
) -> str:
    # Many shards get narrow columns, and then no numbers.
    shards = [*row.shards, *dict.fromkeys(shard for shard, _, _ in row.loans)]
    width = max(2, min(22 if compact else 36, _CARD_WIDTH // max(1, len(shards)) - 3))
    columns = []
    for index, shard in enumerate(shards):
        place = f'x="{index * (width + 3)}" width="{width}"'
        if shard in row.shards:
            columns.append(f'<rect {place} height="{height}" fill="#8883"/>')
        columns += [
            f'<rect {place} y="{top * height:.2f}" height="{(bottom - top) * height:.2f}" '
            'class="loan"/>'
            for top, bottom in loans.get((row.address, shard), ())
        ]
        columns += [
            f'<rect {place} y="{top * height:.2f}" height="{(bottom - top) * height:.2f}" '
            f'fill="url(#{gradient})"/>'
            for top, bottom in ranges.get((row.address, shard), ())
        ]
        if width >= 12:
            columns.append(
                f'<text x="{index * (width + 3) + width / 2}" y="{height + 11}" font-size="10" '
                f'text-anchor="middle" fill="currentColor">{shard}</text>'
            )
    live = row.state == "live"
    memory = format_bytes(row.shard_bytes)
    limit = f"{memory} of {format_bytes(row.memory)}"
    borrowed = f"<div>borrowed {row.borrowed:.2f}</div>" * bool(row.loans)
    domain = "" if row.domain is None else f"<i>{escape(status.printable(row.domain))}</i>"
    return (
        f'<div class="worker{"" if live else " away"}" title="{limit}">'
        f'<svg width="{max(1, len(shards)) * (width + 3)}" height="{height + 13}">'
        f"{''.join(columns)}</svg><b>{escape(status.printable(row.name))}</b>{domain}"
        f"<div>{f'load {row.load:.2f}' if live else row.state}</div>"
        f"<div>{status.speed_text(row)} shards/s</div>{borrowed}"
        f"<div>{memory if compact else limit}</div></div>"
    )
