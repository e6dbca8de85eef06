"""Strong and weak scaling on the solvable chain.

Writes tables and plots to --out. Finished runs there are reused, so it can be started again.
"""

import argparse
import json
import os
import shutil
import subprocess
from dataclasses import asdict
from pathlib import Path

import harness
from harness import Job, Row

from hpc_mlehl.runs.scaling import PARTS


def measure(folder: Path, sites: int, ranks: int, repeat: int) -> Job:
    run = folder / "runs" / f"L{sites}-n{ranks}-{repeat}"
    record = folder / f"{run.name}.json"
    if not record.exists():
        options = ["--model", "solvable", "--sites", sites, "--beta", 1]
        case = harness.simulate(folder / f"L{sites}-beta1", *options, ranks=ranks)
        shutil.rmtree(run, ignore_errors=True)
        job = harness.learn(case, run, "--beta", 1, "--tol", 1e-4, ranks=ranks)
        record.write_text(json.dumps(asdict(job)))
    return Job(**json.loads(record.read_text()))


def row_of(jobs: list[Job]) -> Row:
    """Of the one with the median time."""
    job = sorted(jobs, key=lambda job: job.seconds)[len(jobs) // 2]
    summary = job.summary
    spent = {part: summary["master_seconds"].get(part, 0.0) for part in PARTS}
    found = {name: summary[name] for name in ("sites", "ranks", "status", "iterations", "delta_mu")}
    return {**found, "seconds": job.seconds, "MB": round(job.megabytes), **spent}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    parser.add_argument("--ranks", type=int, default=os.cpu_count(), help="the most to use")
    parser.add_argument("--largest", type=int, default=10**5, help="the longest chain")
    parser.add_argument("--repeats", type=int, default=3, help="the longest chain runs once")
    options = parser.parse_args()
    folder, most = options.out, options.ranks
    folder.mkdir(parents=True, exist_ok=True)
    print(harness.hardware())

    counts = {min(2**k, most) for k in range(most.bit_length() + 1)}
    middle = min(10**4, options.largest)
    shapes = {(sites, ranks) for ranks in counts for sites in (middle, middle // 2 * ranks)}
    shapes |= {(10**k, most) for k in range(2, len(str(options.largest)))}
    jobs: dict[tuple[int, int], list[Job]] = {shape: [] for shape in sorted(shapes)}
    for repeat in range(options.repeats):  # in turns, so that a slow spell of the machine hits all
        for sites, ranks in jobs:
            if not repeat or sites < options.largest:
                jobs[sites, ranks].append(measure(folder, sites, ranks, repeat))
    harness.table("Whole commands", list(map(row_of, jobs.values())), folder / "commands.csv")
    runs = sorted((folder / "runs").iterdir())
    subprocess.run(harness.command("scaling", *runs, "--out", folder), check=True)


if __name__ == "__main__":
    main()
