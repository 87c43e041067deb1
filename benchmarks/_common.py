"""Arguments and printing that the benchmarks share."""

import argparse

import pandas as pd


def arguments(description: str | None, parts: list[str], runs: int | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)} (default: all)")
    if runs is not None:
        parser.add_argument("--runs", type=int, default=runs, help=f"per cell (default: {runs})")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    chosen.parts = chosen.parts or parts
    return chosen


def show(title: str, rows: list[dict], digits: int = 2) -> None:
    table = pd.DataFrame(rows).to_string(
        index=False, na_rep="", float_format=lambda value: f"{value:.{digits}f}"
    )
    print(f"\n{title}\n{table}", flush=True)
