"""Rerun the benchmarks: python examples/benchmarks/run.py [NAME ...]"""

import subprocess
import sys
from pathlib import Path

NAMES = (
    "speed",
    "scaling",
    "shapes",
    "many_states",
    "sweep",
    "sensitivities",
    "simulation",
    "edge_list",
    "campaign",
    "general_campaign",
    "mixed",
    "mixed_campaign",
    "stationary",
    "stationary_campaign",
    "planner_campaign",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        raise SystemExit(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
