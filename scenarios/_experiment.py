"""The command line that the experiments share, and where their studies and summaries go."""

import argparse
import atexit
import shutil
import tempfile
from pathlib import Path

import ccactors as cc

RESULTS = Path(__file__).resolve().parent.parent / "docs" / "results"


def options(name, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth, which leaves no file")
    parser.add_argument("--folder", type=Path, help=f"where runs are saved and resumed (studies/{name})")
    parser.add_argument("--out", type=Path, default=RESULTS, help="the summary's folder (docs/results)")
    parser.add_argument("--data", type=Path, help="the official CEC'2008 shifts (generated ones)")
    parser.add_argument("--jobs", type=int, help="runs side by side (one for each core)")
    chosen = parser.parse_args()
    if chosen.quick:
        chosen.out = Path(tempfile.mkdtemp())
        atexit.register(shutil.rmtree, chosen.out)
        chosen.jobs = chosen.jobs or 1
    chosen.folder = chosen.folder or (chosen.out if chosen.quick else Path("studies")) / name
    return chosen


def ranked(runs):
    """The summary of a study, with each method's median in its ranking and the methods that it beats."""
    for panel in runs.by("problem", "cluster").values():
        ranking = cc.stats.rank(panel)
        medians = {row["method"]: row["median"] for row in ranking.table()}
        for row in cc.stats.summary(panel):
            beaten = "; ".join(ranking.beats(row["method"]))
            yield {**row, "ranked_by": ranking.by, "median": medians[row["method"]], "beats": beaten}


def save(rows, name, chosen):
    table = cc.Table(rows)
    print(table)
    chosen.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(chosen.out / f"{name}.csv")
