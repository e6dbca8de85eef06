"""Strong and weak scaling on the solvable chain, with a model of much larger machines.

Writes tables and plots to --out. Finished runs there are reused, so it can be started again.
"""

import argparse
import json
import math
import os
import shutil
from dataclasses import asdict
from pathlib import Path

import harness
from harness import Job, Row

PARTS = ["engine", "preconditioner", "communication", "waiting", "serial", "io", "startup"]
# Assumed of the modelled machine: a pipelined broadcast and a gather, each at the root's link rate.
LINK_BYTES_PER_SECOND, LATENCY_SECONDS = 10e9, 1e-3
VECTORS_MOVED, COLLECTIVE_ROUNDS = 22, 5  # in one iteration


def measure(folder: Path, sites: int, ranks: int) -> Job:
    record = folder / f"L{sites}-n{ranks}.json"
    if not record.exists():
        options = ["--model", "solvable", "--sites", sites, "--beta", 1]
        case = harness.simulate(folder / f"L{sites}", *options, ranks=ranks)
        shutil.rmtree(run := case / f"run{ranks}", ignore_errors=True)
        job = harness.learn(case, run, "--beta", 1, "--tol", 1e-4, ranks=ranks)
        record.write_text(json.dumps(asdict(job)))
    return Job(**json.loads(record.read_text()))


def row_of(job: Job) -> Row:
    summary = job.summary
    spent = {part: summary["master_seconds"].get(part, 0.0) for part in PARTS}
    found = {name: summary[name] for name in ("sites", "ranks", "status", "iterations", "delta_mu")}
    share = spent["serial"] / (parallel_work(job) + spent["serial"] + spent["io"])
    return {
        **found,
        "seconds": job.seconds,
        "MB": round(job.megabytes),
        **spent,
        "serial share": f"{share:.2%}",
    }


def parallel_work(job: Job) -> float:
    return sum(map(sum, job.summary["rank_seconds"].values()))


def modelled(job: Job, sites: int, ranks: int) -> Row:
    """The measured parts, scaled to `sites`. The patches shrink to feed the ranks if they must."""
    summary, factor = job.summary, sites / job.summary["sites"]
    work, core = parallel_work(job) * factor, summary["sites"] / summary["patches"]
    overlap = summary["patch_size"] - core
    each = max(round(sites / core / ranks), 1)
    patches = work / sites * core / (core + overlap) * (sites / ranks + each * overlap)
    rounds = summary["iterations"] + 1
    moved = VECTORS_MOVED * 8 * 12 * sites / LINK_BYTES_PER_SECOND
    communication = rounds * (moved + COLLECTIVE_ROUNDS * LATENCY_SECONDS * math.log2(ranks))
    serial, io = (summary["master_seconds"][part] * factor for part in ("serial", "io"))
    total = patches + communication + serial + io + summary["master_seconds"]["startup"]
    parts = {"patches": patches, "communication": communication, "serial": serial, "io": io}
    efficiency = (work + serial + io) / (ranks * total)
    return {"ranks": ranks, "seconds": total, **parts, "efficiency": f"{efficiency:.0%}"}


def plot(lengths: list[Row], strong: list[Row], weak: list[Row], path: Path) -> None:
    figure, (time, speedup, efficiency) = harness.panels(3)
    for part in ["seconds", *PARTS]:
        style = {"color": "k", "label": "whole command"} if part == "seconds" else {"label": part}
        time.loglog([r["sites"] for r in lengths], [r[part] for r in lengths], "o-", ms=3, **style)
    time.set(xlabel="sites", ylabel="seconds", title=f"{lengths[0]['ranks']} ranks")
    time.legend(fontsize=7)
    ranks = [row["ranks"] for row in strong]
    speedup.plot(ranks, ranks, "k:", label="ideal")
    speedup.plot(ranks, [strong[0]["seconds"] / row["seconds"] for row in strong], "o-")
    speedup.set(
        xlabel="ranks", ylabel="speed-up", xticks=ranks, title=f"strong: {strong[0]['sites']} sites"
    )
    speedup.legend()
    efficiency.plot(ranks, [weak[0]["seconds"] / row["seconds"] for row in weak], "o-")
    efficiency.set(xlabel="ranks", ylabel="efficiency", xticks=ranks, ylim=(0, 1.1))
    efficiency.set_title(f"weak: {weak[0]['sites']} sites a rank")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    parser.add_argument("--ranks", type=int, default=os.cpu_count(), help="the most to use")
    parser.add_argument("--largest", type=int, default=10**5, help="the longest chain")
    options = parser.parse_args()
    folder, most = options.out, options.ranks
    folder.mkdir(parents=True, exist_ok=True)
    print(harness.hardware())

    counts = sorted({min(2**k, most) for k in range(most.bit_length() + 1)})
    middle = min(10**4, options.largest)
    strong = [row_of(measure(folder, middle, ranks)) for ranks in counts]
    harness.table("Strong scaling", strong, folder / "strong.csv")
    weak = [row_of(measure(folder, middle // 2 * ranks, ranks)) for ranks in counts]
    harness.table("Weak scaling", weak, folder / "weak.csv")
    jobs = [measure(folder, 10**k, most) for k in range(2, len(str(options.largest)))]
    lengths = [row_of(job) for job in jobs]
    harness.table("Longer chains", lengths, folder / "lengths.csv")
    model = [modelled(jobs[-1], 10**6, ranks) for ranks in (100, 1000, 3000, 10000)]
    harness.table("A MODEL, not a measurement: 10⁶ sites", model, folder / "model.csv")
    plot(lengths, strong, weak, folder / "scaling.png")


if __name__ == "__main__":
    main()
