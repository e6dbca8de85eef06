"""The means of further operators in a state that clusters have fitted: Σ c_R ⟨A⟩_R.

Only the clusters that hold an operator take part, so it costs the same on a lattice of any size.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.methods.clusters.expansion.contents import Contents
from hpc_mlehl.methods.clusters.expansion.family import Closure, Cluster
from hpc_mlehl.methods.clusters.expansion.jobs import Observe, added
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import NoState
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import ClusterAccuracy, ClusterState
from hpc_mlehl.model.basis import Basis
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team


def predicted(
    data: Measurements, ansatz: Ansatz | None, state: ClusterState, labels: list[str], _: float
) -> Floats:
    """At the fit's order, or at the first that holds a wider string, whatever the tolerance."""
    wanted = parse_operators(labels, data.operators.arrangement)
    basis, alone = DataSet.of(data, ansatz).basis, Team()
    return alone.perform(lambda team: _predicted(team, basis, state, wanted))


def _predicted(team: Team, basis: Basis, state: ClusterState, wanted: Operators) -> Floats:
    if state.best_report is None or state.status == "unbounded":
        raise InputError("this run has found no state yet to predict from")
    passes = Passes(team, basis)
    if len(np.setdiff1d(wanted.sites_in_use, passes.sites)):
        raise InputError("the operators to predict should act on the Hamiltonian's sites only")
    strings = Operators.of_strings(wanted.strings, wanted.arrangement)
    weights, unknown = expressed_in(basis.operators, strings)
    means, accuracy = weights @ state.means, state.best_report.accuracy
    for order in range(accuracy.order, max(accuracy.cap, accuracy.order + 1)):
        if not len(rows := np.flatnonzero(unknown)):
            break
        try:
            *orders, holders = _observed(
                passes, state, replace(accuracy, order=order), strings.take(rows)
            )
        except NoState:
            break
        means[rows], unknown[rows] = np.sum(orders, axis=0), holders < 0.5
        if not _could_be_held(passes, strings.take(np.flatnonzero(unknown)), accuracy.cap):
            break
    if unknown.any():
        raise InputError(
            f"no cluster of up to {accuracy.cap} sites holds "
            f"{strings.take(np.flatnonzero(unknown)[:1]).string_labels()[0]} with the shortest "
            "paths between its sites, so the expansion cannot predict it"
        )
    return np.asarray(wanted.constants + wanted.factors @ means)


def _observed(
    passes: Passes, state: ClusterState, accuracy: ClusterAccuracy, strings: Operators
) -> Floats:
    others, expansion = Supports.of(strings, passes.sites), passes.expansion
    near = np.diff(others.at_sites.indptr) > 0
    for _ in range(accuracy.cap):
        near |= expansion.supports.graph @ near > 0
    tiles = [sites[near[sites]] for sites in expansion.tiles(accuracy.reach) if near[sites].any()]
    job = Observe(passes.job(state.best_means, accuracy), others, with_slopes=False)
    return np.asarray(
        added([seen.means for seen in expansion.run(job, tiles, accuracy.order)]).toarray()
    )


def _could_be_held(passes: Passes, strings: Operators, cap: int) -> bool:
    """Whether each string's sites are joined by shortest paths that fit the cap."""
    closure = Closure(Contents(passes.expansion.supports).terms_on)
    _, component = connected_components(passes.expansion.supports.graph)
    for _, where in strings.products() if len(strings) else ():
        sites = np.searchsorted(passes.sites, where)
        if np.ptp(component[sites]) or len(closure.closed(Cluster(), sites.tolist())) > cap:
            return False
    return True
