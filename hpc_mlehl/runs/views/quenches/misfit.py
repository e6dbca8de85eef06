"""Where the fit of a quench misses its data: by time, by site, and by kind of operator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.runs.views.quenches.catalogue import Catalogue

_LISTED = 3  # places of each sort, in the summary


@dataclass(frozen=True)
class RmsByPlace:
    """The root mean square of the residuals at each of some places."""

    places: list[Any]
    rms: Floats

    @classmethod
    def of(cls, places: list[Any], squares: Tensor, counts: Tensor) -> "RmsByPlace":
        seen = np.flatnonzero(counts)
        return cls([places[k] for k in seen.tolist()], np.sqrt(squares[seen] / counts[seen]))

    def worst(self, most: int) -> list[int]:
        return list(np.argsort(-self.rms, kind="stable")[:most].tolist())


@dataclass(frozen=True)
class MisfitPlaces:
    rms: float  # of all residuals
    in_sigmas: bool  # else the data are exact, and the residuals plain
    by_time: RmsByPlace
    by_site: RmsByPlace  # an operator counts on each of its sites
    by_kind: RmsByPlace

    @classmethod
    def of(cls, catalogue: Catalogue) -> "MisfitPlaces | None":
        """Of the quenches; None unless some have been fitted."""
        squares, counts = np.zeros((2, len(catalogue.labels)))
        at_times: dict[float, Floats] = {}
        for data, rows in zip(catalogue.data_sets, catalogue.rows, strict=True):
            if data.time is not None and data.residuals is not None:
                np.add.at(squares, rows, own := data.residuals**2)
                np.add.at(counts, rows, 1)
                at_times[data.time] = at_times.get(data.time, 0) + np.array([own.sum(), len(own)])
        if not (times := sorted(at_times)):
            return None
        (names, kinds), touched = catalogue.kinds, catalogue.touched
        return cls(
            rms=float(np.sqrt(squares.sum() / counts.sum())),
            in_sigmas=catalogue.data_sets[0].measured_stderr is not None,
            by_time=RmsByPlace.of(times, *np.array([at_times[time] for time in times]).T),
            by_site=RmsByPlace.of(
                catalogue.lattice.sites.tolist(), squares @ touched, counts @ touched
            ),
            by_kind=RmsByPlace.of(names, np.bincount(kinds, squares), np.bincount(kinds, counts)),
        )

    def for_summary(self) -> dict[str, Any]:
        tallies = {"time": self.by_time, "site": self.by_site, "kind": self.by_kind}
        return {"rms": self.rms} | {
            f"by_{sort}": [
                {sort: own.places[k], "rms": float(own.rms[k])} for k in own.worst(_LISTED)
            ]
            for sort, own in tallies.items()
        }
