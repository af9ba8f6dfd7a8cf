"""`ccactors report`: the tables and the report of a saved study."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccactors.cli.output import check_writable
from ccactors.core.errors import SettingError

if TYPE_CHECKING:
    from ccactors.study.runs import Runs

REPORT, TABLE = "report.html", "runs.csv"


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "report",
        help="draw a saved study again",
        description=f"Print a saved study's rankings, and write its {REPORT} and {TABLE}. Nothing is run.",
    )
    parser.set_defaults(handler=_report)
    parser.add_argument("folder", type=path, metavar="FOLDER", help="as written by compare, or by a Study")
    parser.add_argument("--out", type=path, metavar="FOLDER", help="write the two files here instead")


def path(text: str) -> Path:
    return Path(text).expanduser()


def _report(options: argparse.Namespace) -> None:
    from ccactors.study.runs import Runs

    with plain_warnings():
        runs = Runs.load(options.folder).only()
    out = options.out or options.folder
    check_outputs(out)
    publish(runs, out, options.folder.resolve().name)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as one line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"ccactors: {message}", file=sys.stderr)
        yield


def check_outputs(folder: Path) -> None:
    """Refuse a folder in which the two files cannot be written, or would replace someone else's."""
    if not folder.exists():
        return
    for name, mark in (REPORT, b'content="ccactors"'), (TABLE, b"method,problem,cluster,seed,"):
        check_writable("--out", file := folder / name)
        if file.exists() and (start := file.read_bytes()[:500]) and mark not in start:
            raise SettingError(f"{file} is not as ccactors wrote it: move it away, or give another --out")


def publish(runs: "Runs", folder: Path, title: str) -> None:
    from ccactors.study import stats
    from ccactors.study.report import write_report
    from ccactors.study.table import Table

    for (problem, cluster), panel in runs.by("problem", "cluster").items():
        ranking = stats.rank(panel)
        summary = {row["method"]: row for row in stats.summary(panel)}
        shown = {"fun": "at the end", "elapsed": "time", "utilisation": "utilisation"}
        shown |= {"mean_staleness": "staleness", "waste": "waste", "success_ratio": "success"}
        rows = (
            {name: row[name] for name in ("rank", "method", "median")}
            | {shown[name]: value for name, value in summary[row["method"]].items() if name in shown}
            | {"beats": row["beats"]}
            for row in ranking.table()
        )
        print(
            f"{problem}, {cluster}: ranked by {ranking.title}\n{Table(rows)}\n{ranking.verdict}\n", flush=True
        )
    if runs.missing:
        print(
            f"{runs.missing} of {runs.missing + len(runs)} runs are missing: run the study again to make them"
        )
    folder.mkdir(parents=True, exist_ok=True)
    runs.table().to_csv(folder / TABLE)
    write_report(runs, folder / REPORT, title)
    print(f"Wrote {folder / REPORT} and {folder / TABLE}")
