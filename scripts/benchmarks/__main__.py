"""Measure speed and rates, and print them as Markdown tables."""

import argparse
import os
from importlib import import_module
from pathlib import Path

# The peers get one core, like the solver. BLAS reads this when it is imported.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


def main() -> None:
    parts = (
        *("release", "race", "peers", "kernel", "scaling"),
        *("rates", "pilots", "network", "stations", "startup", "device"),
    )
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--plot", type=Path, help="write the plot of rate against time here")
    parser.add_argument(
        "--channels",
        help="race on these files of h in place of the shipped cell, e.g. 'paper_{antenna}.npz'",
    )
    parser.add_argument("--device", default="cuda", help="what the part `device` measures")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(parts)}")
    if options.plot and options.plot.exists():
        parser.error(f"{options.plot} exists: remove it, or name another file")

    for part in options.parts or parts:
        arguments = {"race": (options.channels, options.plot), "device": (options.device,)}
        import_module(f"benchmarks.{part}").report(*arguments.get(part, ()))


if __name__ == "__main__":
    main()
