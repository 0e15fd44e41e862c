"""Check a range of seeds on all cores.

python -m tests.generated FIRST LAST [stability]
"""

import os
import sys
import time
import traceback
from collections import Counter
from functools import partial
from multiprocessing import Pool

from tests.generated.compose import generated, stability
from tests.generated.judge import fault, gave_up, solved

# Seconds after which a solve counts as having given up.
PATIENCE = 10


def verdict(seed, family=generated):
    case, start = family(seed), time.process_time()
    try:
        result = solved(case, stop=lambda progress: time.process_time() > start + PATIENCE)
    except Exception:
        return seed, "raised", f"{case.name}, {case.arguments}: {traceback.format_exc(-2)}", 0
    if result is None:
        return seed, "gave up", f"{case.name}, {case.arguments}: it needs a region", 0
    text = fault(case, result)
    kind = "wrong" if text else "gave up" if gave_up(case, result) else "right"
    text = f"{case.name}, {case.arguments}, {time.process_time() - start:.1f} s: {text or result.reason}"
    return seed, kind, text, result.stats.linear_solves


if __name__ == "__main__":
    tally = Counter()
    check = partial(verdict, family=stability if sys.argv[3:] == ["stability"] else generated)
    with Pool(int(os.environ.get("PROCESSES", os.cpu_count()))) as pool:
        for seed, kind, text, solves in pool.imap_unordered(check, range(*map(int, sys.argv[1:3]))):
            tally.update({kind: 1, "solves": solves})
            if kind != "right":
                print(seed, kind.upper(), text, flush=True)
    print(dict(tally))
    sys.exit(bool(tally["wrong"] or tally["raised"]))
