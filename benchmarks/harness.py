"""Running an experiment resumably, and writing its table and plot."""

import argparse
import json
import logging
import math
import statistics
import time
import warnings
from collections import defaultdict
from pathlib import Path

import torch


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="one seed, cut short: a smoke test")
    parser.add_argument("--seeds", type=int, help="number of seeds; by default as in the docs")
    parser.add_argument("--first-seed", type=int, default=3000, help="lower ones are for tuning")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    return parser.parse_args()


def quiet():
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")


def _read(path):
    lines = path.read_text().splitlines() if path.exists() else []
    # A run that was killed may have left half a line.
    return [json.loads(line) for line in lines if line.endswith("}")]


def mean_and_error(values):
    """One value has no error, and nor has the width of an interval without bounds."""
    has_error = len(values) > 1 and all(map(math.isfinite, values))
    error = statistics.stdev(values) / math.sqrt(len(values)) if has_error else math.nan
    return statistics.fmean(values), error


def _table(results, metric):
    cases = [case for case, figures in results.items() if metric in figures]
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*cases, strict=True))
    lines = [f"| {metric} | " + " | ".join(map(str, columns)) + " | seeds |"]
    lines.append("|---" * (len(columns) + 2) + "|")
    for row in rows:
        cells = [results.get((row, column), {}).get(metric) for column in columns]
        texts = ["{:.4g} ± {:.2g}".format(*mean_and_error(v)) if v else "" for v in cells]
        counts = sorted({len(values) for values in cells if values})
        lines.append(f"| {row} | {' | '.join(texts)} | {'/'.join(map(str, counts))} |")
    return "\n".join(lines).replace(" ± nan", "")


def run(name, description, cases, measure, plot=None):
    """Measure each case for each seed that is not on file yet, then report all that are.

    Args:
        name: Names the output files.
        description: For --help.
        cases: Maps (table row, table column) to a default number of seeds.
        measure: Maps (row, column, seed, quick) to a dictionary of figures.
        plot: Draws {(row, column): {figure: values}} on matplotlib axes; by default `plot_rows`.
    """
    args = arguments(description)
    quiet()
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / f"{name}{'.quick' * args.quick}.jsonl"
    counts = {case: args.seeds or (1 if args.quick else count) for case, count in cases.items()}
    done = {(*record["case"], record["seed"]) for record in _read(path)}
    for offset in range(max(counts.values())):
        seed = args.first_seed + offset
        for case, count in counts.items():
            if offset < count and args.only in f"{case[0]}/{case[1]}" and (*case, seed) not in done:
                torch.manual_seed(seed)
                start = time.perf_counter()
                figures = {
                    **measure(*case, seed, args.quick),
                    "seconds": time.perf_counter() - start,
                }
                with path.open("a") as file:
                    file.write("\n" + json.dumps({"case": case, "seed": seed, "figures": figures}))
                print(
                    case, seed, {key: float(f"{v:.4g}") for key, v in figures.items()}, flush=True
                )
    results = {case: defaultdict(list) for case in cases}
    for record in _read(path):
        case = tuple(record["case"])
        if case in results and 0 <= record["seed"] - args.first_seed < counts[case]:
            for key, value in record["figures"].items():
                results[case][key].append(value)
    results = {case: figures for case, figures in results.items() if figures}
    metrics = dict.fromkeys(key for figures in results.values() for key in figures)
    report = "\n\n".join(_table(results, metric) for metric in metrics)
    path.with_suffix(".md").write_text(report + "\n")
    print(report)
    if results:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.5), layout="constrained")
        (plot or plot_rows)(results, figure.subplots())
        figure.savefig(path.with_suffix(".png"), dpi=120)


def plot_rows(results, ax):
    """Draw the first figure: one line per table row, over the table's columns."""
    metric = next(iter(next(iter(results.values()))))
    for row in dict.fromkeys(row for row, _ in results):
        cells = {str(c): f[metric] for (r, c), f in results.items() if r == row and metric in f}
        if cells:
            means, errors = zip(*map(mean_and_error, cells.values()), strict=True)
            ax.errorbar(list(cells), means, errors, marker="o", capsize=2, label=row)
    ax.set(yscale="log", ylabel=metric)
    ax.legend(fontsize=7, frameon=False)
