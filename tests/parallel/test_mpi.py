"""Real ranks under the mpiexec on the PATH."""

import json
import signal

import pytest
import reference
import staging
import support
from staging import ENDLESS_OPTIONS, NATIVE, Stage
from support import launch, started

from hpc_mlehl import learn, load_result

pytestmark = pytest.mark.mpi

OPTIONS = ["--beta", 1, "--tol", 1e-6, "--patch-size", 26, "--start", "zero"]  # many iterations


@pytest.fixture(scope="module")
def unbroken(chain):
    options = {"tol": 1e-6, "patch_size": 26, "start": "zero"}
    results = {
        e: learn(chain / "measurements.csv", 1.0, engine=e, **options) for e in ("auto", "native")
    }
    assert all(result.converged for result in results.values())
    return {engine: result.coefficients.tolist() for engine, result in results.items()}


def script(tmp_path, text):
    (tmp_path / "program.py").write_text(text)
    return tmp_path / "program.py"


@pytest.mark.parametrize(("ranks", "engine"), [(2, "auto"), (5, "native")])
def test_any_number_of_ranks_gives_the_same_bits(chain, tmp_path, unbroken, ranks, engine):
    options = *OPTIONS, "--engine", engine, "--out", tmp_path
    job = launch("learn", chain / "measurements.csv", *options, ranks=ranks)
    assert job.returncode == 0, job.stderr
    assert support.column(tmp_path / "coefficients.csv").tolist() == unbroken[engine]
    summary = support.summary(tmp_path)
    assert summary["ranks"] == ranks
    assert 2 <= summary["patches"] < 5
    assert min(summary["rank_seconds"]["engine"][:2]) > 0
    assert job.stdout.count("converged") == 1


@pytest.mark.parametrize(
    ("slow", "shots", "options"), [(0, [], []), (1, ["--shots", 10**5], ["--prior", 2])]
)
def test_a_slow_rank_leaves_patches_to_its_neighbour(tmp_path, slow, shots, options):
    program = f"""
import os, time
os.environ["OMP_NUM_THREADS"] = "1"  # NumPy is loaded here before main() can see to that
from hpc_mlehl.cli.main import main
from hpc_mlehl.parallel import launch, link, pair
class HeldUp(pair.Pair):
    def turns(self, patches):
        for place in super().turns(patches):
            print("took", "its end" if place == {slow} * (patches - 1) else "another", flush=True)
            while self._partners_claims() < patches - 1:
                time.sleep(0.01)
            yield place
class Second(pair.Pair):
    def turns(self, patches):
        while not self._partners_claims():
            time.sleep(0.01)
        return super().turns(patches)
link.Pair = HeldUp if launch.launched_as()[0] == {slow} else Second
main()
"""
    model = ["--model", "solvable", "--sites", 150, "--beta", 0.3, *shots]
    data = support.simulated(tmp_path / "case", *model) / "measurements.csv"
    options = [data, "--beta", 0.3, "--max-iterations", 1, "--patch-size", 30, *NATIVE, *options]
    job = launch(
        "learn", *options, "--out", tmp_path / "two", ranks=2, script=script(tmp_path, program)
    )
    assert job.returncode == support.mlehl("learn", *options, "--out", tmp_path / "one"), job.stderr
    one, two = ((tmp_path / run / "coefficients.csv").read_bytes() for run in ("one", "two"))
    assert one == two
    assert "took its end" in job.stdout
    assert "took another" not in job.stdout


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("--model solvable --sites 24 --beta 0.5 --shots 9000 --raw", "--beta 0.5"),
        (
            "--model solvable --sites 260 --beta 1 --shots 90000",
            "--fix Sx9=1 --tol 1e-5 --engine native",
        ),
        (
            "--model mixed-field-ising --sites 30 --beta 0.5 --shots 9000",
            "--uniform --fix X3=1 --engine native",
        ),
        (
            "--model xxz --sites 30 --ring --beta 0.5 --shots 9000 --counts",
            "--prior 3 --engine native",
        ),
        ("--model majorana --sites 6 --state ground", "--state ground"),
    ],
)
def test_every_kind_of_fit_gives_the_same_bytes_on_three_ranks(tmp_path, model, options):
    data = support.simulated(tmp_path / "case", *model.split()) / "measurements.csv"
    job = launch("learn", data, *options.split(), "--out", tmp_path / "three", ranks=3)
    assert job.returncode == 0, job.stderr
    assert support.mlehl("learn", data, *options.split(), "--out", tmp_path / "one") == 0
    one, three = ((tmp_path / run / "coefficients.csv").read_bytes() for run in ("one", "three"))
    assert one == three


def test_the_papers_path_approaches_the_truth_down_to_the_bias(tmp_path):
    case = support.simulated(tmp_path / "case", "--sites", 9, "--beta", 0.5, "--tol", 1e-6)
    paper = ["--method", "qlg", "--engine", "tenpy", "--patch-size", 7, "--cutoff", 2]
    arguments = [case / "measurements.csv", "--beta", 0.5, *paper, "--out", tmp_path / "run"]
    job = launch("learn", *arguments, ranks=2)
    assert job.returncode == 3, job.stderr
    assert "the cut-off 2 limits the accuracy" in job.stdout
    result = load_result(tmp_path / "run")
    error = reference.distance(result.coefficients, support.column(case / "truth.csv"))
    assert error < min(1e-3, result.estimated_error)


def test_simulate_writes_the_same_case_on_three_ranks(tmp_path, chain):
    options = ["--model", "solvable", "--sites", 48, "--beta", 1, "--out", tmp_path]
    assert launch("simulate", *options, ranks=3).returncode == 0
    assert support.snapshot(tmp_path) == support.snapshot(chain)


@pytest.mark.parametrize(
    ("option", "message"), [("--beta=1", "'Q1' is unknown"), ("--bta=1", "No such option")]
)
def test_bad_input_gets_one_message(tmp_path, option, message):
    data = support.write_table(tmp_path / "m.csv", operator=["X0", "Q1"], mean=[0, 0])
    job = launch("learn", data, option, "--out", tmp_path / "run", ranks=3)
    assert job.returncode == 2
    assert job.stderr.count(message) == 1
    assert "Traceback" not in job.stderr
    assert not (tmp_path / "run").exists()


def test_every_rank_gets_the_result_or_the_error_in_python(chain, tmp_path, unbroken):
    program = """
import json, sys
from mpi4py import MPI
import hpc_mlehl
from threadpoolctl import threadpool_info
world, threads = MPI.COMM_WORLD, set()
try:
    hpc_mlehl.learn("absent.csv", comm=world)
except hpc_mlehl.InputError as error:
    message = str(error)
data = hpc_mlehl.read_measurements(sys.argv[1]) if world.rank == 0 else None
watch = lambda _: threads.update(pool["num_threads"] for pool in threadpool_info())
options = {"tol": 1e-6, "patch_size": 26, "start": "zero", "engine": "native"}
result = hpc_mlehl.learn(data, beta=1, comm=world, progress=watch, **options)
everyone = world.gather([message, result.coefficients.tolist()])
if world.rank == 0:
    json.dump([everyone, sorted(threads)], open(sys.argv[2], "w"))
"""
    out = tmp_path / "found.json"
    job = launch(chain / "measurements.csv", out, ranks=2, script=script(tmp_path, program))
    assert job.returncode == 0, job.stderr
    everyone, threads = json.loads(out.read_text())
    assert (
        everyone == [["cannot read absent.csv: No such file or directory", unbroken["native"]]] * 2
    )
    assert threads == [1]


@pytest.mark.parametrize(
    ("number", "victims", "engine"),
    [
        (signal.SIGTERM, slice(None), "tuned"),
        (signal.SIGUSR1, slice(1, 2), "native"),
        (signal.SIGINT, slice(0, 1), "stock"),
    ],
)
def test_a_signal_to_any_rank_stops_all_within_an_iteration(
    chain, tmp_path, number, victims, engine
):
    stage, run = Stage(tmp_path, staging.endless(engine)), tmp_path / "run"
    arguments = [chain / "measurements.csv", *ENDLESS_OPTIONS, "--out", run]
    with started("learn", *arguments, ranks=3, script=stage.script) as job:
        support.kill(stage.pids_at("busy", range(3), job)[victims], number)
        assert job.wait(support.TIMEOUT) == 75
    result = load_result(run)
    assert (result.status, result.history) == ("interrupted", {})


def test_status_and_the_lock_while_a_job_runs_into_its_wall_time(chain, tmp_path, capsys):
    stage, run = Stage(tmp_path, staging.ENDLESS, staging.LATE), tmp_path / "run"
    arguments = [chain / "measurements.csv", *ENDLESS_OPTIONS, "--walltime", "1h", "--out", run]
    with started("learn", *arguments, ranks=2, script=stage.script) as job:
        stage.pids_at("busy", range(2), job)
        assert support.mlehl("status", run) == 0
        assert support.mlehl("resume", run) == 2
        stage.announce("late")
        assert job.wait(support.TIMEOUT) == 75
    printed = capsys.readouterr()
    assert printed.out.startswith("running")
    assert "in use by another job" in printed.err


# A checkpoint syncs run.h5 before its renaming, then the folder, and then summary.json likewise.
@pytest.mark.parametrize(
    ("iteration", "syncs", "victim", "torn", "engine"),
    [
        (0, 1, 1, ["run.h5"], "native"),
        (2, 2, "all", [], "auto"),
        (4, 3, 0, ["summary.json"], "native"),
    ],
)
def test_a_killed_run_resumes_to_the_same_bits(
    chain, tmp_path, unbroken, capsys, iteration, syncs, victim, torn, engine
):
    held_in_a_checkpoint = f"""
from hpc_mlehl.cli import display
rows, calls = [], []
def held(descriptor, sync=os.fsync):
    if len(rows) > {iteration}:
        calls.append(descriptor)
    if len(calls) == {syncs}:
        announce("held")
        time.sleep(600)
    sync(descriptor)
display._line, os.fsync = rows.append, held
"""
    stage, run = Stage(tmp_path, held_in_a_checkpoint), tmp_path / "run"
    arguments = [chain / "measurements.csv", *OPTIONS, "--engine", engine, "--out", run]
    with started("learn", *arguments, ranks=2, script=stage.script) as job:
        stage.pids_at("held", [0], job)
        everyone = [*support.descendants(job.pid), job.pid]
        support.kill(everyone if victim == "all" else stage.pids_at("started", [victim], job))
        assert job.wait(support.TIMEOUT) != 0
    staging.await_release(run)
    assert support.mlehl("status", run) == 0
    assert "died" in capsys.readouterr().out
    assert [file.name[1:].rsplit(".", 2)[0] for file in run.glob(".*.partial")] == torn
    assert launch("resume", run, ranks=3).returncode == 0
    assert support.column(run / "coefficients.csv").tolist() == unbroken[engine]
    assert not list(run.glob(".*.partial"))


@pytest.mark.parametrize("rank", [0, 1])
def test_an_exception_ends_the_job_and_names_rank_and_patch(chain, tmp_path, rank):
    breaking = f"""
def broken(*_):
    raise MemoryError("no room")
if rank == {rank}:
    native.expectations = broken
"""
    arguments = [chain / "measurements.csv", *ENDLESS_OPTIONS, "--out", tmp_path / "run"]
    stage = Stage(tmp_path, staging.ENDLESS, breaking)
    job = launch("learn", *arguments, ranks=2, script=stage.script)
    assert job.returncode == 1
    assert f"rank {rank} failed on patch" in job.stderr
    assert "MemoryError: no room" in job.stderr


def test_a_launcher_of_another_mpi_is_explained(chain, tmp_path):
    """Slurm's variables without its process manager: what a mismatched srun leaves."""
    foreign = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    job = launch("learn", chain / "measurements.csv", "--out", tmp_path / "run", env=foreign)
    assert job.returncode == 2
    assert "each believes it is rank 0" in job.stderr
    assert not (tmp_path / "run").exists()


def test_objects_too_long_to_count_in_bytes_arrive_whole(tmp_path):
    program = """
import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from hpc_mlehl.parallel.link import Link
class Small(pkl5._BigMPI):
    blocksize, longest = 1000, 0  # in place of 2 GiB
    def __call__(self, buffer):
        self.longest = max(self.longest, memoryview(buffer).nbytes)
        return super().__call__(buffer)
link, sent = Link(MPI.COMM_WORLD, lambda: False), np.arange(50_000.0)
moves = [link.broadcast, lambda x: link.scatter([x, x]), lambda x: (link.gather(x) or [x])[-1]]
for move in moves:
    pkl5._bigmpi = Small()
    assert np.array_equal(move(sent), sent)
    assert pkl5._bigmpi.longest >= sent.nbytes
link.close()
"""
    job = launch(ranks=2, script=script(tmp_path, program))
    assert job.returncode == 0, job.stderr
