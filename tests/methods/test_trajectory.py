"""The means at close times, against dense matrices."""

import numpy as np
import pytest
from quench_cases import data_set, experiment, prepared, sweep, true_means

from hpc_mlehl import measurements_from_means
from hpc_mlehl.methods.gauss_newton.trajectory import trajectories
from hpc_mlehl.operators.text import parse_operators


def traced(written, labels, time):
    own = prepared(written)
    wanted = parse_operators(labels, own.terms.operators.arrangement)
    return trajectories(own, own.parameters.starts, 0, wanted, np.array([time]))


def long_chain(time, sites=40):
    data = measurements_from_means([f"Z{i}" for i in range(sites)], np.zeros(sites))
    own = {"file": data, "initial": "01", "time": time, "controls": {"drive": 1}}
    return experiment([own], parameters={"J": 0.7, "g": 1})


def test_it_follows_a_ramp_a_decay_and_a_readout_between_the_measured_times():
    truth = {"J": 0.7, "g": 1, "gamma": 0.3, "eps": 0.05}
    sets = [data_set(time, initial="+01", drive=sweep(2)) for time in (0.5, 2)]
    written = experiment(sets, parameters=truth, decay="gamma", readout="eps")
    (found,) = traced(written, ["X0", "Z1 Z2", "n1"], 1.7)
    assert found.times[[0, -1]].tolist() == [0, 1.7]
    for k in (0, len(found.times) // 2, -1):
        x, zz, z = true_means(
            ["X0", "Z1 Z2", "Z1"], found.times[k], 3, "+01", sweep(2), decay=0.3, misread=0.05
        )
        assert found.means[k] == pytest.approx([x, zz, (1 - z) / 2], abs=1e-3)


def test_of_a_long_chain_it_evolves_the_sites_around_the_operator():
    found = next(traced(long_chain(0.6), ["Z21"], 0.6))
    assert found.means[-1] == pytest.approx(true_means(["Z3"], 0.6, 6, "01"), abs=1e-3)


def test_a_costly_evolution_is_not_begun():
    assert list(traced(long_chain(1e4), ["Z21"], 1e4)) == []
