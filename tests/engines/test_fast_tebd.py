"""The exported TeNPy algorithm, in the place of the stock class in a user's script."""

import numpy as np
import pytest
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.models.fermions_spinless import FermionChain
from tenpy.models.spins import SpinChain
from tenpy.networks.purification_mps import PurificationMPS

from hpc_mlehl import FastPurificationTEBD

FINE = {"chi_max": 100, "svd_min": 1e-11}


def spins(**changes):
    couplings = {
        "Jx": 0.7,
        "Jy": 1.1,
        "Jz": np.linspace(-1, 1, 4),
        "hx": 0.3,
        "hy": 0.2,
    }
    return SpinChain({"L": 5, "conserve": None, **couplings, **changes})


def started(kind, model, truncation=FINE):
    psi = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=model.lat.N_sites)
    return kind(psi, model, {"dt": 0.1, "trunc_params": dict(truncation)})


def both(*arguments):
    return [started(kind, *arguments) for kind in (PurificationTEBD, FastPurificationTEBD)]


def assert_alike(stock, fast):
    fast.psi.test_sanity()
    assert fast.psi.norm_test().max() < 1e-10
    assert fast.evolved_time == pytest.approx(stock.evolved_time)
    assert stock.psi.overlap(fast.psi) == pytest.approx(1, abs=1e-12)
    energies = [algorithm.model.bond_energies(algorithm.psi) for algorithm in (stock, fast)]
    np.testing.assert_allclose(*energies, atol=1e-9)
    np.testing.assert_allclose(*(a.psi.entanglement_entropy() for a in (stock, fast)), atol=1e-9)


@pytest.fixture
def parents_gates(monkeypatch):
    """The bonds on which the fast class has used its parent's update."""
    used = []

    def update(self, bond, gate):
        used.append(bond)
        return PurificationTEBD.update_bond_imag(self, bond, gate)

    monkeypatch.setattr(FastPurificationTEBD, "update_bond_imag", update)
    return used


@pytest.mark.parametrize(
    "model",
    [
        spins(),
        SpinChain({"L": 2, "conserve": None}),
        FermionChain({"L": 4, "V": 1, "conserve": None}),
    ],
)
def test_any_number_of_steps_at_a_time_gives_the_stock_state(model, parents_gates):
    stock, fast = both(model)
    for beta in (0.1, 0.1, 0.0, 0.32, 0.2, 0.1):
        stock.run_imaginary(beta)
        fast.run_imaginary(beta)
        assert_alike(stock, fast)
    assert not parents_gates


@pytest.mark.parametrize(
    ("model", "truncation"),
    [
        (SpinChain({"L": 4, "conserve": "Sz"}), FINE),
        (SpinChain({"L": 3, "S": 1, "conserve": None}), FINE),
        (spins(), {**FINE, "chi_min": 3}),
        (spins(), {**FINE, "degeneracy_tol": 1e-6}),
    ],
)
def test_what_it_cannot_speed_up_goes_to_the_parent(model, truncation, parents_gates):
    stock, fast = both(model, truncation)
    for algorithm in (stock, fast):
        algorithm.run_imaginary(0.2)
    assert_alike(stock, fast)
    assert parents_gates


@pytest.mark.parametrize(
    "change",
    [
        lambda algorithm: algorithm.psi.apply_local_op(2, "Sx", renormalize=True),
        lambda algorithm: algorithm.psi.get_B(1).iscale_axis(np.array([1.0, -1.0]), "p"),
        lambda algorithm: algorithm.options.update({"dt": 0.05}),
        lambda algorithm: setattr(algorithm, "model", spins(hx=-0.5)),
        lambda algorithm: algorithm.run(),
    ],
)
def test_a_change_between_two_calls_is_noticed(change):
    stock, fast = both(spins())
    for algorithm in (stock, fast):
        algorithm.run_imaginary(0.1)
        change(algorithm)
        algorithm.force_prepare_evolve = True
        algorithm.run_imaginary(0.2)
    assert_alike(stock, fast)


@pytest.mark.parametrize("truncation", [{"chi_max": 5}, {"svd_min": 1e-3}, {"trunc_cut": 1e-3}])
def test_it_truncates_as_asked_and_reports_what_that_lost(truncation):
    exact, fast = (
        started(PurificationTEBD, spins()),
        started(FastPurificationTEBD, spins(), truncation),
    )
    exact.run_imaginary(0.5)
    fast.run_imaginary(0.2)
    fast.run_imaginary(0.3)
    lost = 1 - abs(exact.psi.overlap(fast.psi)) ** 2
    assert max(fast.psi.chi) <= truncation.get("chi_max", 15) < max(exact.psi.chi)
    assert 0.1 * lost < fast.trunc_err.eps < 10 * lost
    assert sum(error.eps for error in fast.trunc_err_bonds) == pytest.approx(fast.trunc_err.eps)
