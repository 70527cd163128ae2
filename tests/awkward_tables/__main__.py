"""Judge one seed, or a run of them: python -m awkward_tables FIRST [STOP [STEP]]"""

import sys
import traceback
from collections import Counter

from threadpoolctl import threadpool_limits

from awkward_tables.judge import judge

if __name__ == "__main__":
    first, *rest = map(int, sys.argv[1:])
    threadpool_limits(1)
    outcomes = Counter()
    for seed in range(first, *(rest or [first + 1])):
        try:
            outcomes += judge(seed)
        except Exception as error:
            outcomes["failed"] += 1
            traceback.print_exception(error, limit=0 if rest else None)
        if seed % 100 == 99:
            print(f"Up to {seed}: {dict(outcomes)}", flush=True)
    print(dict(outcomes))
    sys.exit(bool(outcomes["failed"]))
