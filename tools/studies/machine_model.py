"""A MODEL of a run in segments on a large machine, from a trace of a short run on one rank.

The traced segments are repeated in random order. Their pieces keep their measured times, and are
dealt to crews as the program deals them, so that a crew waits for its slowest rank at every stage.
"""

import heapq
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hpc_mlehl.measurements.formats.chunks import CHUNK_BYTES
from hpc_mlehl.parallel.crews import crew_count
from hpc_mlehl.parallel.workload import balanced_bounds
from hpc_mlehl.segments.shared_table import BLOCK_KEYS, STRIPE_BYTES

# Assumed of the machine: a hop of a collective, one message at rank 0, and each rank's link.
HOP_SECONDS, MESSAGE_SECONDS, LINK_BYTES_PER_SECOND = 1e-4, 2e-5, 1e9
FILE_SECONDS, FILE_SYSTEM_BYTES_PER_SECOND, CLIENT_BYTES_PER_SECOND = 2e-3, 50e9, 0.5e9
# Counted in the program: those that make ranks wait for each other.
COLLECTIVES_OF_STEP, COLLECTIVES_OF_FARM, COLLECTIVES_OF_STAGE = 4, 5, 4
FILES_OF_COMMIT = 4


@dataclass(frozen=True)
class Model:
    trace: dict[str, Any]
    traced_sites: int
    terms: int
    data_bytes: int

    def seconds(self, sites: int, ranks: int) -> dict[str, float]:
        """By cause, along the path that ends last."""
        factor, count = sites / self.traced_sites, self.segment_count(sites)
        spent = dict.fromkeys(["start-up", "pieces", "serial", "tables", "network", "files"], 0.0)
        spent["start-up"] = self.trace["startup"]
        spent["network"] += _waits(COLLECTIVES_OF_STEP, 0, ranks)  # all look for a shared file
        for step in self.trace["steps"]:
            units, moved = self._units_and_file_bytes(step["name"], factor, count)
            busy, most = min(units, ranks), math.ceil(units / ranks) / units
            spent["tables"] += (work := step["seconds"] * factor * most)
            spent["files"] += _file_seconds(moved, busy) + bool(moved) * FILE_SECONDS * units * most
            if ranks > 1:
                spent["network"] += _waits(COLLECTIVES_OF_STEP, work, ranks)
                spent["network"] += step["answered"] * busy * MESSAGE_SECONDS
                spent["network"] += step["mail"] * factor * most / LINK_BYTES_PER_SECOND
        own, stored = self.rank_0(count), self.trace["folder_bytes"]
        fitting = self._fitting(ranks, count, own)
        for cause, seconds in fitting.items():
            spent[cause] += seconds
        spent["serial"] += own["first_commit"] + own["judging"] + own["commit"]
        spent["files"] += _file_seconds(
            (stored["input"] + stored["fits"]) * factor, crew_count(ranks, count)
        )
        spent["files"] += 2 * FILES_OF_COMMIT * FILE_SECONDS
        spent["network"] += _waits(COLLECTIVES_OF_FARM, sum(fitting.values()), ranks)
        return spent

    def segment_count(self, sites: int) -> int:
        return sites // (self.traced_sites // len(self.trace["segments"]))

    def rank_0(self, count: int) -> dict[str, float]:
        (few, less), (many, more) = ((int(n), own) for n, own in self.trace["rank_0"].items())
        return {
            part: float(np.interp(count, [few, many], [less[part], more[part]])) for part in less
        }

    def serial_seconds(self) -> float:
        """Of all segments' masters together, at the traced size and on any number of ranks."""
        return sum(segment["serial"] for segment in self.trace["segments"])

    def bytes_sent(self, ranks: int) -> dict[str, float]:
        """By all ranks together, at the traced size."""
        segments, steps = self.trace["segments"], self.trace["steps"]
        crews = crew_count(ranks, len(segments))
        others, stages = ranks / crews - 1, [s for own in segments for s in own["stages"]]
        mail = sum(step["mail"] + step["answers"] for step in steps) * (1 - 1 / ranks)
        in_crews = sum(others * (s["broadcast"] + s["dealt"] / (others + 1)) for s in stages)
        news = sum(segment["news"] for segment in segments) * (1 - 1 / crews)
        return {"mail": mail, "crews": in_crews, "news": news}

    def _units_and_file_bytes(self, step: str, factor: float, count: int) -> tuple[int, float]:
        """The things that a step shares out, and what it reads or writes."""
        stored = {kind: size * factor for kind, size in self.trace["folder_bytes"].items()}
        chunks, blocks = self.data_bytes * factor / CHUNK_BYTES, self.terms * factor / BLOCK_KEYS
        units, moved = {
            "_scan": (chunks, self.data_bytes * factor),
            "_route": (chunks, 0),
            "store_all": (count, stored["input"]),
            "_send": (count, stored["input"] + stored["fits"]),
            "_sort_blocks": (blocks, 0),
            "_send_stripes": (blocks, 0),
            "_write_stripes": (stored["csv"] / STRIPE_BYTES, stored["csv"]),
        }[step]
        return math.ceil(units), moved

    def _fitting(self, ranks: int, count: int, own: dict[str, float]) -> dict[str, float]:
        """The crew that ends last, if each takes the next segment as it ends one.

        The first crew also stands still while rank 0 does its `own` work.
        """
        crews = crew_count(ranks, count)
        costs = [_crew_seconds(segment, ranks // crews) for segment in self.trace["segments"]]
        commit = own["commit"] + FILES_OF_COMMIT * FILE_SECONDS
        commits = math.ceil(np.mean(costs, axis=0).sum() * count / crews / max(1, 20 * commit))
        messages = 2 * count * MESSAGE_SECONDS * (ranks > 1)
        duties = np.array([0, own["receiving"] + commits * commit, messages, 0])
        queue = [(0.0, crew, duties * (crew == 0)) for crew in range(crews)]
        for choice in np.random.default_rng(0).integers(len(costs), size=count):
            _, crew, spent = heapq.heappop(queue)
            heapq.heappush(queue, ((spent + costs[choice]).sum(), crew, spent + costs[choice]))
        last = max(queue, key=lambda entry: entry[0])[2]
        return dict(zip(["pieces", "serial", "network", "files"], last.tolist(), strict=True))


def _crew_seconds(segment: dict[str, Any], ranks: int) -> np.ndarray:
    pieces = network = 0.0
    for stage in segment["stages"]:
        if times := stage["pieces"]:
            bounds = balanced_bounds(np.ones(len(times)), ranks)
            loads = [sum(times[first:end]) for first, end in pairwise(bounds)]
            if len(times) >= 3 * ranks > 3:  # partners even out their pieces
                loads = [np.mean(loads[k : k + 2]) + np.mean(times) / 2 for k in range(0, ranks, 2)]
            pieces += max(loads)
        if ranks > 1:
            network += _waits(COLLECTIVES_OF_STAGE, max(stage["pieces"], default=0), ranks)
            network += (stage["broadcast"] + stage["dealt"]) / LINK_BYTES_PER_SECOND
    return np.array([pieces, segment["serial"], network, 2 * FILE_SECONDS])


def _waits(collectives: int, work: float, ranks: int) -> float:
    """The first of them wakes ranks that have slept through so much work, in naps of 1% of it."""
    return math.log2(ranks) * (collectives * HOP_SECONDS + min(work / 100, 2e-3) / 2)


def _file_seconds(size: float, clients: int) -> float:
    return size / min(FILE_SYSTEM_BYTES_PER_SECOND, clients * CLIENT_BYTES_PER_SECOND)
