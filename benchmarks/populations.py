"""Random parameters: coverage with 12 groups, and the cost of many.

python benchmarks/populations.py [REPEATS]
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import populations

if __name__ == "__main__":
    print("groups | seconds | calls")
    for count in 100, 1000:
        table, start = populations.subjects(count, 0), time.perf_counter()
        calls = populations.calibrate(table).simulator_calls
        print(f"{count} | {time.perf_counter() - start:.1f} | {calls}", flush=True)
    seeds = range(1000, 1000 + (int(sys.argv[1]) if sys.argv[1:] else 200))
    results = [populations.calibrate(populations.subjects(12, seed)) for seed in seeds]
    names = [*populations.TRUTH, *(f"sd of {name}" for name in populations.SPREADS)]
    shares = np.mean([populations.covered(result) for result in results], axis=0)
    print(", ".join(f"{name} {share:.1%}" for name, share in zip(names, shares, strict=True)))
    print(f"With a warning: {np.mean([bool(result.warnings) for result in results]):.1%}")
