"""Simulated experiments: a Hamiltonian in, `measurements.csv` and `truth.csv` out."""

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats.readout_table import COLUMNS
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation import recording
from hpc_mlehl.simulation.options import SimulateOptions
from hpc_mlehl.simulation.state import MeasuredState
from hpc_mlehl.simulation.subject import subject_of
from hpc_mlehl.storage.atomic import make_folder
from hpc_mlehl.storage.tables import write_table


def simulate(team: Team, options: SimulateOptions) -> float:
    """Write the case. Returns the estimated error of the exact means behind it."""
    out = options.out
    measurements = out / ("measurements.npz" if options.unitaries else "measurements.csv")
    calibration = [out / "readout.csv"] if options.readout else []
    edges = [out / "edges.csv"] if options.lattice else []
    for file in (measurements, out / "truth.csv", *calibration, *edges):
        if file.exists():
            raise InputError(f"{file} exists already; name another --out")
    subject = subject_of(options)
    # The Hamiltonian and the noise have separate streams, so one can change without the other.
    rng = np.random.default_rng([options.seed, options.noise_seed, 1])
    write, error = recording.record(team, MeasuredState(team, options, subject), rng)
    make_folder(out)
    write(measurements)
    if subject.readout is not None:
        found = subject.readout.calibrated(rng)
        rates = dict(zip(COLUMNS, [found.sites, found.flip_0_to_1, found.flip_1_to_0], strict=True))
        shots = {} if found.shots is None else {"shots": found.shots.astype(np.int64)}
        write_table(out / "readout.csv", rates | shots)
    if subject.lattice is not None:
        write_table(out / "edges.csv", dict(zip("ab", subject.lattice.edges.T, strict=True)))
    model = subject.model
    write_table(out / "truth.csv", {"operator": model.labels, "coefficient": model.coefficients})
    return error
