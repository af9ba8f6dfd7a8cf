"""The tables of the docs. A page asks for one by its function's name."""

import paper
from _results import EVALS, NAMES, SIZES, distinct, printed, read, show

COOPERATIVE = "sCCDE", "aCCDE", "CCHS"
COMPARED = "ackley", "griewank", "rastrigin_a1"
FUNCTIONS = [NAMES[function] for function in paper.FUNCTIONS]
CELLS = read("paper", "method", "function", "n")


def _markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def _thousands(value):
    return show(value / 1000, ",.0f")


def _error(value):
    return show(value, ",.0f" if 100 <= value < 1e5 else ".2g")


def _cost(row):
    """Thousands of evaluations to the target, with the successes if some run failed."""
    if not row["success_ratio"]:
        return f"– (error {_error(row['mean_error'])})"
    successes = f" ({row['success_ratio'] * row['runs']:.0f} of {row['runs']:.0f})"
    return _thousands(row[EVALS]) + (successes if row["success_ratio"] < 1 else "")


def _gap(cell):
    return CELLS[cell][EVALS] / printed(*cell, EVALS) - 1


SCORED = [cell for cell in CELLS if cell[0] in COOPERATIVE and cell[1] in COMPARED]
MISSES = [cell for cell in SCORED if not (abs(_gap(cell)) <= 0.15 and CELLS[cell]["success_ratio"] >= 0.9)]


def score():
    counts = [int(row["runs"]) for row in CELLS.values()]
    runs = " to ".join(map(str, sorted({min(counts), max(counts)})))
    header = "Method", "Function", "n", "Evaluations against the paper's", "Success ratio"
    rows = (
        [m, NAMES[f], f"{n:.0f}", f"{_gap((m, f, n)):+.0%}", show(CELLS[m, f, n]["success_ratio"])]
        for m, f, n in MISSES
    )
    return (
        f"With {runs} runs a cell, **{len(SCORED) - len(MISSES)} of {len(SCORED)} cooperative cells** "
        "are within 15% of the paper's evaluations\nand have a success ratio of at least 0.9. The misses:\n\n"
    ) + _markdown(header, rows)


def _beside(column, text, bold=(), sizes=SIZES, methods=paper.METHODS, relative=False):
    """Ours and the paper's in each cell. With `relative`, each is divided by its own value at n=100."""

    def entry(method, function, n):
        ours, theirs = CELLS[method, function, n][column], printed(method, function, n, column)
        if relative:
            ours, theirs = (
                ours / CELLS[method, function, 100][column],
                theirs / printed(method, function, 100, column),
            )
        both = f"{text(ours)} / {text(theirs)}" if function in COMPARED else text(ours)
        return f"**{both}**" if (method, function, n) in bold else both

    rows = ([n, m, *(entry(m, f, n) for f in paper.FUNCTIONS)] for n in sizes for m in methods)
    return _markdown(["n", "Method", *FUNCTIONS], rows)


def evaluations():
    return _beside(EVALS, _thousands, bold=MISSES)


def success():
    return _beside("success_ratio", show)


def errors():
    return _beside("mean_error", _error)


def scalability():
    methods = [method for method in paper.METHODS if method != "HS"]
    return _beside(EVALS, lambda ratio: show(ratio, ".1f"), sizes=SIZES[1:], methods=methods, relative=True)


def time():
    rows = []
    for method in *paper.METHODS, "All":
        cells = [row for row in CELLS.values() if method in ("All", row["method"])]
        count, cpu = (sum(cell[name] for cell in cells) for name in ("evaluations", "cpu_seconds"))
        rows.append([method, f"{count / 1e6:,.0f}", f"{cpu / count * 1e6:.2f}", f"{cpu / 60:.1f}"])
    return _markdown(["Method", "Evaluations, millions", "CPU µs each", "CPU minutes"], rows)


def amplitude():
    rows = []
    for (method, n), row in read("paper-amplitude", "method", "n").items():
        cell = method, "rastrigin_a1", n
        theirs = {column: printed(*cell, column) for column in (EVALS, "mean_error", "success_ratio")}
        rows.append([f"{n:.0f}", method, _cost(row | theirs), _cost(CELLS[cell]), _cost(row)])
    return _markdown(["n", "Method", "The paper", "Amplitude 1", "Amplitude 2"], rows)


def ttests():
    def test(row, p, column):
        lower = "sCCDE" if row[f"sync_{column}"] < row[f"async_{column}"] else "aCCDE"
        return f"{lower}, p = {row[p]:.1g}" if row[p] < 0.05 else f"neither, p = {show(row[p])}"

    tests = ("p_evals", "evals"), ("p_error", "error"), ("p_error_floored", "error")
    rows = (
        [f"{n:.0f}", NAMES[function], *(test(row, *each) for each in tests)]
        for (function, n), row in read("paper-ttests", "function", "n").items()
    )
    return _markdown(["n", "Function", "Fewer evaluations", "Lower error", "Lower error above 1e-11"], rows)


def _contest(name, group, entrant):
    """A line for each group and entrant. An entry is bold if no other of its group beats it."""
    rows = read(name, group, entrant, "function")
    beaten = {(g, loser, f) for (g, _, f), row in rows.items() for loser in str(row["beats"]).split()}
    for pair in distinct(rows, group, entrant):
        cells = [(*pair, function) for function in paper.FUNCTIONS]
        yield [
            *pair,
            *(_cost(rows[cell]) if cell in beaten else f"**{_cost(rows[cell])}**" for cell in cells),
        ]


def collaborators():
    rows = _contest("paper-collaborators", "method", "collaborator")
    return _markdown(["Method", "Collaborator", *FUNCTIONS], rows)


def groupings():
    return _markdown(
        ["Grouping", *FUNCTIONS], (row[1:] for row in _contest("paper-groupings", "n", "grouping"))
    )


def _trade_off(name, *heading):
    rows, lines = read(name, "cluster", "method", "problem"), []
    for cluster, method in distinct(rows, "cluster", "method"):
        sphere, coupled = (rows[cluster, method, problem] for problem in ("sphere", "schwefel_1_2"))
        line = [cluster, f"`{method}`" if isinstance(method, str) else f"{method:g}"][-len(heading) :]
        line += [f"{_thousands(sphere['elapsed'])}k", show(sphere["utilisation"], ".0%")]
        line += [show(row["fun"]) for row in (sphere, coupled)]
        line += [show(row["median"]) if cluster != "1 worker" else "" for row in (sphere, coupled)]
        lines.append(line)
    values = "Sphere", "Schwefel 1.2", "Sphere at equal time", "Schwefel 1.2 at equal time"
    return _markdown([*heading, "Time", "Utilisation", *values], lines)


def barrier_vs_immediate():
    return _trade_off("barrier-vs-immediate", "Cluster", "Policy")


def staleness():
    return _trade_off("staleness", "Bound")


def own_policy():
    return _trade_off("own-policy", "Policy")


def _time_to_target(name, heading):
    rows = read(name, "cluster", "method")
    methods = [method for (method,) in distinct(rows, "method")]
    lines = (
        [cluster if isinstance(cluster, str) else f"{cluster:g}"]
        + [show(rows[cluster, method]["expected_time"], ",.0f") for method in methods]
        for (cluster,) in distinct(rows, "cluster")
    )
    return _markdown([heading, *(f"`{method}`" for method in methods)], lines)


def faults():
    return _time_to_target("faults", "Fault")


def scaling():
    return _time_to_target("scaling", "Workers")
