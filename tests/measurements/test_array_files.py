"""HDF5 and .npz files."""

import h5py
import numpy as np
import pytest

from hpc_mlehl import InputError, read_measurements
from hpc_mlehl.measurements.formats.registry import read_file
from hpc_mlehl.measurements.formats.request import ReadRequest

LABELS, MEANS = ["X0", "Z0 Z1"], [0.25, -0.5]


@pytest.fixture
def path(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["values"], file["bits"] = MEANS, [[0], [0], [0], [1]]
    return tmp_path / "data.h5"


def virtual(file, name, home, dataset, shape, dtype=float, part=slice(None)):
    layout = h5py.VirtualLayout(shape, dtype)
    layout[part] = h5py.VirtualSource(home, dataset, shape)[part]
    file.create_virtual_dataset(name, layout)


def soft_link(file):
    file["raw/values"], file["mean"] = MEANS, h5py.SoftLink("/raw/values")
    file["raw/loop"], file["lost"] = h5py.SoftLink("/"), h5py.SoftLink("/nowhere")


def virtual_within(file):
    file["values"] = MEANS
    virtual(file, "mean", ".", "values", (2,))


WAYS = {
    "virtual": lambda file: virtual(file, "mean", "source.h5", "values", (2,)),
    "virtual within": virtual_within,
    "external": lambda file: file.update(mean=h5py.ExternalLink("source.h5", "values")),
    "soft": soft_link,
    "compressed": lambda file: file.create_dataset("mean", data=MEANS, compression="gzip"),
    "scalar text": lambda file: file.update(mean=MEANS, note="Tuesday", id=np.bytes_(b"\xff")),
    "complex column": lambda file: file.update(Means=np.array([MEANS], complex).T),
}
FAULTS = {
    "gone.h5 is missing": lambda file: virtual(file, "mean", "gone.h5", "values", (2,)),
    "missing from that file": lambda file: virtual(file, "mean", "source.h5", "other", (2,)),
    "have no source": lambda file: virtual(
        file, "mean", "source.h5", "values", (2,), part=slice(1)
    ),
    "in the file gone.h5": lambda file: file.update(mean=h5py.ExternalLink("gone.h5", "values")),
    "link to '/gone'": lambda file: file.update(mean=MEANS, stderr=h5py.SoftLink("/gone")),
    "never written": lambda file: file.create_dataset("mean", (2,), float),
    "but has 'operator'": lambda file: None,
}


@pytest.mark.parametrize("user_block", [0, 2048])
@pytest.mark.parametrize("way", WAYS)
def test_ways_to_store_means(path, way, user_block):
    with h5py.File(path, "w", userblock_size=user_block) as file:
        file["operator"] = np.array(LABELS, dtype="S8")
        WAYS[way](file)
    data = read_measurements(path)
    assert (data.labels, data.means.tolist()) == (LABELS, MEANS)


@pytest.mark.parametrize("message", FAULTS)
def test_numbers_that_do_not_exist_are_refused(path, message):
    with h5py.File(path, "w") as file:
        file["operator"] = LABELS
        FAULTS[message](file)
    with pytest.raises(InputError, match=message):
        read_measurements(path)


def test_virtual_bits(path):
    with h5py.File(path, "w") as file:
        virtual(file, "bits", "source.h5", "bits", (4, 1), int)
        file["recipes"] = np.full((4, 1), 2)
    assert read_measurements(path).means.tolist() == [0.5]


def test_a_group_with_attributes(path):
    with h5py.File(path, "w") as file:
        file["run/operator"], file["run/mean"], file["calibration/t1"] = LABELS, MEANS, [1, 2, 3]
        file.attrs["n_shots"], file["run"].attrs["device"] = 400, "lab"
    data = read_measurements(path)
    assert data.shots.tolist() == [400, 400]
    assert all(name in " ".join(data.notes) for name in ("device", "calibration/t1"))
    with h5py.File(path, "a") as file:
        file.copy("run", "again")
    with pytest.raises(InputError, match="several places: 'again', 'run'"):
        read_measurements(path)


def test_a_compound_table(path):
    columns = [("operator", h5py.string_dtype()), ("mean", "f4"), ("sem", "f8")]
    with h5py.File(path, "w") as file:
        file["table"] = np.array(list(zip(LABELS, MEANS, [0.1, 0.2], strict=True)), columns)
    data = read_measurements(path)
    assert (data.labels, data.means.tolist(), data.stderr.tolist()) == (LABELS, MEANS, [0.1, 0.2])


def test_means_in_an_archive(tmp_path):
    np.savez(tmp_path / "m.npz", operator=LABELS, mean=MEANS, stds=[0.1, 0.2], config={"a": 1})
    data = read_measurements(tmp_path / "m.npz")
    assert (data.labels, data.stderr.tolist()) == (LABELS, [0.1, 0.2])
    assert "'config' is not used" in data.notes[0]


def test_pickled_arrays_are_told_from_other_unreadable_ones(tmp_path):
    np.savez(tmp_path / "m.npz", operator=np.array(LABELS, dtype=object), mean=MEANS)
    with pytest.raises(InputError, match="'operator' holds pickled objects"):
        read_measurements(tmp_path / "m.npz")
    # NumPy refuses so long a header, with advice that mentions pickles too.
    wide = np.zeros(2, [(f"column {k}", float) for k in range(1000)])
    np.savez(tmp_path / "m.npz", operator=LABELS, mean=wide)
    with pytest.raises(InputError, match="'mean' cannot be read"):
        read_measurements(tmp_path / "m.npz")


def test_arrays_beside_shots(tmp_path):
    shots = {"bits": [[0], [0], [0], [1]], "recipes": np.full((4, 1), 2)}
    np.savez(tmp_path / "s.npz", **shots, shots=4, beta=1.0, p=0.1, probs=[0.75, 0.25])
    data = read_measurements(tmp_path / "s.npz")
    assert (data.means.tolist(), data.shots.tolist()) == ([0.5], [4])
    np.savez(tmp_path / "s.npz", **shots, beta=[1, 1, 2, 2])
    with pytest.raises(InputError, match="the array 'beta'"):
        read_measurements(tmp_path / "s.npz")


def test_unitaries_from_files(path):
    arrays = {
        "unitaries": np.tile(np.eye(2, dtype=complex), (3, 2, 1, 1)),
        "bits": np.ones((3, 5, 2)),
    }
    np.savez(path.with_suffix(".npz"), **arrays)
    with h5py.File(path, "w") as file:
        file.update(arrays)
    for name in (path, path.with_suffix(".npz")):
        shots = read_file(ReadRequest(str(name))).shots
        assert (shots.axes == [0, 0, 1]).all()
        assert shots.bits.shape == (3, 5, 2)
