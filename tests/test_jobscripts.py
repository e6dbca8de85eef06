"""The job scripts, without a scheduler. `tools/checks/slurm` runs them under a real Slurm."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import staging
import support

SCRIPTS = Path(__file__).resolve().parents[1] / "jobscripts"
BIN = Path(sys.executable).parent
DATA, RUN = "my case/measurements.csv", "a $(touch evaluated); 'run' *"

# Stands in for srun and scontrol: notes its arguments, one a line.
STAND_IN = """#!/bin/sh
printf '%s\\n' "$@" > "$0.called"
[ "${0##*/}" = scontrol ] && exit 0
[ -n "$CANCEL" ] && kill -TERM "$PPID"
exit "$CODE"
"""
# Stands in for srun and mlehl together: refuses a used folder, and fills a new one.
SCALING_STAND_IN = """#!/bin/sh
echo "$5 $3" >> "$0.called"
for out; do :; done
mkdir "$out" || exit 2
[ "$3" = "$BROKEN" ] && exit 137
touch "$out/measurements.csv" "$out/truth.csv"
cp summary.json "$out"
"""


def environment(folder: Path, **variables: str) -> dict[str, str]:
    own = ("SLURM_", "PBS_", "MAX_REQUEUES", "STOP_AFTER", "RANKS", "BETA", "CONFIG", "CANCEL")
    inherited = {name: text for name, text in os.environ.items() if not name.startswith(own)}
    path = os.pathsep.join([str(folder / "bin"), str(BIN), os.environ["PATH"]])
    return {**inherited, "PATH": path, **variables}


def run_script(name: str, folder: Path, *arguments: str, **variables: str) -> int:
    code = subprocess.run(
        [SCRIPTS / name, *arguments],
        cwd=folder,
        env=environment(folder, **variables),
        stdin=subprocess.DEVNULL,
        timeout=120,
    ).returncode
    assert not list(folder.rglob("evaluated"))
    return code


def simulate(folder: Path, sites: int) -> None:
    support.simulated(folder / "my case", "--model", "solvable", "--sites", sites, "--beta", 1)


def has_set_its_traps(pid: int) -> bool:
    caught = Path(f"/proc/{pid}/status").read_text().partition("SigCgt:")[2].split()[0]
    return bool(int(caught, 16) >> (signal.SIGUSR1 - 1) & 1)


def summary(folder: Path) -> dict:
    return json.loads((folder / RUN / "summary.json").read_text())


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    (tmp_path / "my jobs").mkdir()
    return tmp_path / "my jobs"


@pytest.fixture
def slurm(folder: Path) -> Path:
    (folder / "bin").mkdir()
    for name in ("srun", "scontrol"):
        (folder / "bin" / name).write_text(STAND_IN)
        (folder / "bin" / name).chmod(0o755)
    return folder


def called(folder: Path, name: str) -> list[str] | None:
    notes = folder / "bin" / f"{name}.called"
    return notes.read_text().splitlines() if notes.exists() else None


def requeue_job(folder: Path, code: int, **variables: str) -> int:
    variables |= {"SLURM_JOB_ID": "7", "CODE": str(code)}
    return run_script("slurm-requeue.sh", folder, DATA, RUN, "--beta", "3", **variables)


@pytest.mark.mpi
def test_mpirun_script_learns(folder):
    simulate(folder, 4)
    assert run_script("mpirun.sh", folder, "learn", DATA, "--beta", "1", "--out", RUN) == 0
    assert (summary(folder)["status"], summary(folder)["ranks"]) == ("converged", 2)


@pytest.mark.mpi
def test_mpirun_script_saves_the_run_when_its_process_group_is_signalled(folder, chain):
    stage, data = staging.Stage(folder / "bin", staging.ENDLESS), chain / "measurements.csv"
    with subprocess.Popen(
        [SCRIPTS / "mpirun.sh", "learn", data, "--out", RUN, *staging.ENDLESS_OPTIONS],
        cwd=folder,
        env=environment(folder),
        start_new_session=True,
    ) as job:
        try:
            stage.pids_at("busy", range(2), job)
            support.await_condition(lambda: has_set_its_traps(job.pid))
            os.killpg(job.pid, signal.SIGTERM)
            assert job.wait(support.TIMEOUT) == 75
        finally:
            if job.poll() is None:
                support.kill([*support.descendants(job.pid), job.pid])
    assert summary(folder)["status"] == "interrupted"


@pytest.mark.mpi
def test_pbs_script_stops_in_time_and_resumes(folder):
    simulate(folder, 4)
    (folder / "nodes").write_text("localhost\nlocalhost\n")
    (folder / "my options.toml").write_text("tol = 1e-3\n")
    job = {"PBS_O_WORKDIR": str(folder), "PBS_NODEFILE": str(folder / "nodes")}
    job |= {"DATA": DATA, "RUN": RUN, "BETA": "1", "CONFIG": "my options.toml"}
    assert run_script("pbs.sh", folder.parent, **job, STOP_AFTER="0s") == 75
    assert run_script("pbs.sh", folder.parent, **job) == 0
    wanted = {"status": "converged", "ranks": 2, "beta": 1, "tol": 1e-3}
    assert wanted.items() <= summary(folder).items()


@pytest.mark.mpi
def test_pbs_script_gives_each_rank_one_thread_whatever_pbs_exports(slurm):
    (slurm / "nodes").write_text("localhost\nlocalhost\n")
    (slurm / "bin" / "mlehl").write_text('#!/bin/sh\necho "$OMP_NUM_THREADS" >> "$0.called"\n')
    (slurm / "bin" / "mlehl").chmod(0o755)
    job = {"PBS_O_WORKDIR": str(slurm), "PBS_NODEFILE": str(slurm / "nodes")}
    assert run_script("pbs.sh", slurm, **job, DATA=DATA, RUN=RUN, OMP_NUM_THREADS="32") == 0
    assert called(slurm, "mlehl") == ["1", "1"]


def test_single_job_passes_on_arguments_and_exit_code(slurm):
    assert run_script("slurm-single.sh", slurm, "resume", RUN, CODE="75") == 75
    assert called(slurm, "srun") == ["--kill-on-bad-exit", "mlehl", "resume", RUN]


@pytest.mark.parametrize("out", [["--out", RUN], [f"--out={RUN}"]])
def test_a_requeued_single_job_resumes_its_own_run_only(slurm, out):
    learn = ["learn", DATA, *out, "--walltime", "1h", "--beta", "3"]

    def command(job: str, restarts: str) -> list[str]:
        variables = {"SLURM_JOB_ID": job, "SLURM_RESTART_COUNT": restarts, "CODE": "0"}
        assert run_script("slurm-single.sh", slurm, *learn, **variables) == 0
        return called(slurm, "srun")[2:]

    assert command("7", "0") == command("7", "1") == learn
    (slurm / RUN / "run.h5").touch()
    assert command("7", "2") == ["resume", RUN, "--walltime=1h"]
    assert command("8", "0") == command("8", "1") == learn


def test_a_requeued_scaling_job_repeats_only_the_broken_run(slurm):
    (slurm / "bin" / "srun").write_text(SCALING_STAND_IN)
    figures = dict.fromkeys(["ranks", "sites", "patches", "iterations", "seconds"], 1)
    parts = {"master_seconds": {}, "rank_seconds": {"engine": [1]}}
    (slurm / "summary.json").write_text(json.dumps({"status": "converged", **figures, **parts}))

    def code(job: str, restarts: str, **variables: str) -> int:
        variables |= {"SLURM_JOB_ID": job, "SLURM_RESTART_COUNT": restarts}
        variables |= {"SLURM_NTASKS": "2", "SLURM_JOB_NUM_NODES": "1"}
        return run_script("slurm-scaling.sh", slurm, "strong", "100", RUN, **variables)

    assert code("7", "0", BROKEN="--ntasks=2") == 137
    assert code("8", "1") == 2
    assert code("7", "1") == 0
    assert called(slurm, "srun") == ["simulate --ntasks=1"] + [
        f"learn --ntasks={ranks}" for ranks in (1, 2, 2)
    ]
    assert len((slurm / RUN / "scaling.csv").read_text().splitlines()) == 3


def test_mpirun_script_avoids_the_wrapper_that_swallows_signals(slurm):
    (slurm / "bin" / "srun").rename(slurm / "bin" / "mpiexec")
    assert run_script("mpirun.sh", slurm, "resume", RUN, CODE="75") == 75
    assert called(slurm, "mpiexec") == ["-n", "2", "mlehl", "resume", RUN]


@pytest.mark.parametrize("restarts", ["0", "1"])
def test_requeue_job_learns_while_there_is_no_checkpoint(slurm, restarts):
    (slurm / RUN).mkdir()
    requeue_job(slurm, 0, SLURM_RESTART_COUNT=restarts)
    learn = ["mlehl", "learn", DATA, "--out", RUN, "--beta", "3"]
    assert called(slurm, "srun") == ["--kill-on-bad-exit", *learn]


@pytest.mark.parametrize("checkpoint", ["run.h5", "run.previous.h5"])
def test_requeue_job_resumes_from_either_checkpoint(slurm, checkpoint):
    (slurm / RUN).mkdir()
    (slurm / RUN / checkpoint).touch()
    requeue_job(slurm, 0)
    assert called(slurm, "srun") == ["--kill-on-bad-exit", "mlehl", "resume", RUN]


@pytest.mark.parametrize("restarts", [{}, {"SLURM_RESTART_COUNT": "19"}])
def test_an_interrupted_run_is_requeued(slurm, restarts):
    assert requeue_job(slurm, 75, **restarts) == 0
    assert called(slurm, "scontrol") == ["requeue", "7"]


@pytest.mark.parametrize(
    ("code", "variables"),
    [
        *((code, {}) for code in (0, 1, 2, 3, 137)),
        (75, {"CANCEL": "yes"}),
        (75, {"SLURM_RESTART_COUNT": "20"}),
        (75, {"SLURM_RESTART_COUNT": "2", "MAX_REQUEUES": "2"}),
    ],
)
def test_nothing_else_is_requeued(slurm, code, variables):
    assert requeue_job(slurm, code, **variables) == code
    assert called(slurm, "scontrol") is None


def test_numbers_are_checked_before_the_shell_computes_with_them(slurm):
    text = "code[$(touch evaluated)]"
    assert requeue_job(slurm, 75, MAX_REQUEUES=text) == 2
    assert run_script("slurm-scaling.sh", slurm, "weak", text, "scaling") == 2
    assert called(slurm, "srun") is None


def test_scaling_job_refuses_an_existing_folder(slurm):
    assert run_script("slurm-scaling.sh", slurm, "strong", "100", "bin") == 2
    assert called(slurm, "srun") is None
