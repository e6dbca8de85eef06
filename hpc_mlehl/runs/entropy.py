"""The von Neumann entropy −tr ρ log ρ and the purity tr ρ² of a learned state."""

from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.measurements.subsystem import parse_sites
from hpc_mlehl.operators.sparse import PauliSum
from hpc_mlehl.storage.record import RunRecord

MOST_SITES = 12
MOST_SITES_UNASKED = 10  # beyond this, diagonalising would take longer than the fit


def fitted_sites(record: RunRecord) -> Ints:
    """The sites of the learned state; on one without terms it is a free spin."""
    chosen = record.settings.get("sites")
    return record.data.operators.sites_in_use if chosen is None else parse_sites(chosen)


def if_cheap(record: RunRecord, summary: dict[str, Any]) -> dict[str, float]:
    """The entropy and the purity for the summary, unless the system is too large."""
    if len(sites := fitted_sites(record)) > MOST_SITES_UNASKED:
        return {}
    hamiltonian = PauliSum.of(record.terms.operators, record.coefficients)
    return entropy_and_purity(hamiltonian, sites, summary)


def entropy_and_purity(
    hamiltonian: PauliSum, sites: Ints, summary: dict[str, Any]
) -> dict[str, float]:
    """Of the state that a run's summary describes; nothing if the run did not fix one."""
    if "ground_space" in summary:
        weights = np.array(summary["ground_space"]["weights"])
        free_spins = len(sites) - len(hamiltonian.sites_in_use)
        return _of_weights(np.repeat(weights, 2**free_spins))
    if summary["state"] != "gibbs" or summary["method"] == "cm":
        return {}
    matrix = hamiltonian.on(sites.tolist()).matrix().toarray()
    energies = np.linalg.eigvalsh(matrix)
    return _of_weights(np.exp((summary["beta"] or 1.0) * (energies[0] - energies)))


def _of_weights(weights: Floats) -> dict[str, float]:
    weights = weights[weights > 0] / weights.sum()
    entropy = -weights @ np.log(np.maximum(weights, 1e-300))
    return {"entropy": float(entropy) + 0.0, "purity": float(weights @ weights)}
