"""Check a range of seeds on all cores, or on PROCESSES of them. It exits with 1 if a result is wrong.

python -m tests.generated FIRST LAST [stability | noisy | large | cuts | complex_gains | notches | critical | clusters]
"""

import os
import sys
import time
import traceback
from collections import Counter
from dataclasses import replace
from functools import partial
from multiprocessing import Pool

import gpunep
from tests.generated import families
from tests.generated.compose import generated, stability
from tests.generated.judge import fault, fault_of_crossing, gave_up, solved
from tests.generated.noise import noisy

# Seconds after which a solve counts as having given up.
PATIENCE = 10


def _verdict(case):
    """What the direct route has answered is put to the search as well, and the worse verdict counts."""
    start = time.process_time()
    if isinstance(case, families.CriticalCase):
        text = fault_of_crossing(case, gpunep.critical_parameter(case.make_problem, case.bracket))
        return "wrong" if text else "right", text, 0
    try:
        result = solved(case, stop=lambda progress: time.process_time() > start + PATIENCE)
    except gpunep.GpunepError as error:
        if "noise" not in case.name:
            raise
        return "gave up", f"{case.arguments}: {error}", 0
    if result is None:
        return "gave up", f"{case.arguments}: it needs a region", 0
    text = fault(case, result)
    kind = "wrong" if text else "gave up" if gave_up(case, result) else "right"
    if kind == "right" and result.status is gpunep.Status.INCOMPLETE:
        kind = "right, with a warning"
    text = f"{case.arguments}, {time.process_time() - start:.1f} s: {text or result.reason}"
    if result.stats.method == "qz" and kind == "right":
        kind, text, solves = _verdict(replace(case, arguments=case.arguments | {"method": "nleigs"}))
        return kind, f"directly right; by NLEIGS {text}", solves
    return kind, f"by {result.stats.method}, {text}", result.stats.linear_solves


def verdict(seed, family=generated):
    case = family(seed)
    try:
        kind, text, solves = _verdict(case)
    except Exception:
        kind, text, solves = "raised", traceback.format_exc(-2), 0
    return seed, kind, f"{case.name}, {text}", solves


if __name__ == "__main__":
    tally = Counter()
    name = sys.argv[3] if len(sys.argv) > 3 else "generated"
    check = partial(
        verdict, family={"generated": generated, "stability": stability, "noisy": noisy, **vars(families)}[name]
    )
    with Pool(int(os.environ.get("PROCESSES", os.cpu_count()))) as pool:
        for seed, kind, text, solves in pool.imap_unordered(check, range(*map(int, sys.argv[1:3]))):
            tally.update({kind: 1, "solves": solves, "answered directly": "directly right" in text or "by qz" in text})
            if kind != "right":
                print(seed, kind.upper(), text, flush=True)
    print(dict(tally))
    sys.exit(bool(tally["wrong"] or tally["raised"]))
