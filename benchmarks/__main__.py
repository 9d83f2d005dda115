"""Prints a Markdown table for each group named, or for all. Exits with 1 if a target is missed."""

import os
import platform
import sys

from benchmarks import (
    accuracy,
    channels,
    coverage,
    general,
    graph,
    learning,
    local_estimates,
    optimum,
    policies,
    reading,
    relays,
    rule,
    scale,
    speed,
    threads,
)

GROUPS = {
    "speed": speed.BENCHMARKS,
    "threads": threads.BENCHMARKS,
    "policies": policies.BENCHMARKS,
    "scale": scale.BENCHMARKS,
    "reading": reading.BENCHMARKS,
    "coverage": coverage.BENCHMARKS,
    "optimum": optimum.BENCHMARKS,
    "rule": rule.BENCHMARKS,
    "accuracy": accuracy.BENCHMARKS,
    "graph": graph.BENCHMARKS,
    "local_estimates": local_estimates.BENCHMARKS,
    "channels": channels.BENCHMARKS,
    "general": general.BENCHMARKS,
    "relays": relays.BENCHMARKS,
    "learning": learning.BENCHMARKS,
}


def main(names: list[str]) -> int | str:
    if not set(names) <= set(GROUPS):
        return f"the groups are {', '.join(GROUPS)}"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    missed = False
    for name in names or GROUPS:
        print(f"\n| {name} | measured | target |\n| --- | --- | --- |")
        for benchmark in GROUPS[name]:
            for row in benchmark():
                missed |= not row.met
                print(
                    f"| {row.work} | {row.measured} | {row.target}{'' if row.met else ' MISSED'} |",
                    flush=True,
                )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
