"""How long to leave alone a worker that could not load shards or loans."""

import math

_SHORTEST_BACKOFF = 0.5
LONGEST_BACKOFF = 30.0


def backoff_seconds(failures: int) -> float:
    """Return the wait after a failure that follows so many others. It doubles, up to a limit."""
    if failures >= math.log2(LONGEST_BACKOFF / _SHORTEST_BACKOFF):
        return LONGEST_BACKOFF
    return _SHORTEST_BACKOFF * 2.0**failures
