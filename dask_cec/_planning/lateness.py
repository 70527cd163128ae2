"""When a worker is late, by the measure of recent jobs of the same kind."""

from collections import deque
from collections.abc import Hashable, Iterable

from dask_cec._planning.speed import SAMPLES_KEPT, SAMPLES_NEEDED

SLOW_NETWORK = 50e6  # bytes a second

KINDS_KEPT = 64
# A worker is late once it has taken this many times a typical round, and its slowest peer.
_OVER_TYPICAL = 1.5
_OVER_PEERS = 1.3
_JITTER_SECONDS = 0.003
# Only one round in this many may outlast the deadline, which bounds the work done for nothing.
_EXCEPTIONS = 25
# A delay beyond this is a pause. It must not teach the deadline to wait for the next one.
_PAUSE_SECONDS = 0.15
# Work of a kind that has not been timed may take this many times its predicted time.
_OVER_PREDICTED = 4


def first_timeout(predicted: float, grace: float) -> float:
    """Return how long work may take when nothing like it has been timed."""
    return grace + _OVER_PREDICTED * predicted


def beside_peers(timeout: float, slowest_answer: float) -> float:
    """Stretch a timeout in a round in which everyone is slow."""
    return max(timeout, _OVER_PEERS * slowest_answer)


def slack_of(timeout: float) -> float:
    """Return the end of a timeout that a typical round does not need."""
    return timeout * (1 - 1 / _OVER_TYPICAL)


def before_peers(first_answer: float) -> float:
    """Return until when answers may be kept, to be added up, in a round in which all are slow."""
    return (1 + _OVER_PEERS) / 2 * first_answer


class Timings:
    """Times from asking to answer, with transfers and queues. One thread records; any may read."""

    def __init__(self) -> None:
        self._rounds: dict[Hashable, deque[float]] = {}
        self._known: dict[Hashable, tuple[float, float]] = {}  # typical, timeout

    def timeout(self, kind: Hashable) -> float | None:
        """Return how long a round of this kind may take, or None until a few have been timed."""
        known = self._known.get(kind)
        return known[1] if known else None

    def record(self, kind: Hashable, answers: Iterable[float]) -> None:
        """Take in how long each worker took in one round."""
        rounds = self._rounds.pop(kind, None)
        # The first of a kind pays for connections and cold caches, and is left out.
        self._rounds[kind] = deque(maxlen=SAMPLES_KEPT) if rounds is None else rounds
        if len(self._rounds) > KINDS_KEPT:
            oldest = next(iter(self._rounds))
            del self._rounds[oldest]
            self._known.pop(oldest, None)
        if rounds is None:
            return
        rounds.append(self._without_pauses(kind, sorted(answers)))
        if len(rounds) >= SAMPLES_NEEDED:
            ordered = sorted(rounds)
            typical = ordered[len(ordered) // 2]
            slow = ordered[-1 - len(ordered) // _EXCEPTIONS]
            timeout = max(_OVER_TYPICAL * typical, 1.1 * slow) + _JITTER_SECONDS
            self._known[kind] = typical, timeout

    def _without_pauses(self, kind: Hashable, answers: list[float]) -> float:
        """Return the last of a round's sorted answers that was not held up by a pause."""
        if kind not in self._known:
            return answers[-1]
        typical, _ = self._known[kind]
        limit = max(_OVER_TYPICAL * typical, typical + _PAUSE_SECONDS)
        # With no peer to compare with, a lasting slowdown must still be learnt, if gradually.
        kept = answers[0] if len(answers) > 1 or answers[0] <= limit else _OVER_PEERS * typical
        for seconds in answers[1:]:
            if seconds > beside_peers(limit, kept):
                break
            kept = seconds
        return kept
