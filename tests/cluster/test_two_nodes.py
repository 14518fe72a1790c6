"""Jobs across two real Slurm nodes. Whatever is done to those, the numbers stay the same."""

import pytest
from cluster.slurm_rig import log_of, slurm_cluster
from commands import assert_same_results, hpcopt_in, write
from faults.rig import done, wait_until

import hpcopt

pytestmark = [pytest.mark.long, pytest.mark.waits]

# Synthetic. Each process does some work, and then waits in mid-run until its node is let go.
MODEL = """
    import itertools, os, socket, time
    import hpcopt

    def pause(after, kind, calls=itertools.count()):
        time.sleep(0.002)
        if next(calls) >= after:
            while os.path.exists(f"hold-{socket.gethostname()}"):
                open(f"held-{kind}-{socket.gethostname()}", "w").close()
                time.sleep(0.05)
        elif os.path.exists("hold-n1") or os.path.exists("hold-n2"):
            time.sleep(0.02)

    def measure(x, rng):
        pause(20, "sweep")
        return x + rng.random()

    def errors(x):
        pause(20, "calibration")
        return (x[0] - 1) ** 2 + x[1] ** 2, x[0] ** 2 + (x[1] - 1) ** 2

    problem = hpcopt.Objectives(errors, [(-2, 2), (-2, 2)], ["first", "second"])
"""
JOBS = {
    "sweep": """
        [function]
        call = "model.py:measure"
        [sweep]
        x = { start = 0, stop = 299, step = 1 }
        [runs]
        count = 2
    """,
    "calibration": """
        [problem]
        name = "model.py"
        [solver]
        name = "wasfga"
        population = 20
        generations = 20
        spread = "population"
    """,
}


def set_up(folder):
    write(folder / "model.py", MODEL)
    for name, text in JOBS.items():
        write(folder / f"{name}.toml", text)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    set_up(folder := tmp_path_factory.mktemp("undisturbed"))
    for name in JOBS:
        hpcopt_in(folder, "run", f"{name}.toml", "-q")
    return folder / "results"


class Jobs:
    """The sweep and the calibration, side by side, each with a rank on either node."""

    def __init__(self, slurm, folder, library, *options):
        set_up(folder)
        self._slurm, self._folder = slurm, folder
        for node in ("n1", "n2"):
            (folder / f"hold-{node}").touch()
        submit = [*library.hpcopt, "submit", "--nodes=2", "--tasks=2", *options]
        self.ids = [slurm.queue(folder, *submit, f"{name}.toml") for name in JOBS]

    def await_hold(self):
        """The calibration's ranks wait for each other, so one of them may not get as far."""
        while_held = ("held-sweep-n1", "held-sweep-n2", "held-calibration-*")
        wait_until(lambda: all(list(self._folder.glob(name)) for name in while_held), "the runs to be held")
        wait_until(lambda: done(self._folder / "results" / "sweep.h5"), "a result")

    def release(self, *nodes):
        for node in nodes or ("n1", "n2"):
            (self._folder / f"hold-{node}").unlink()

    def restart(self):
        for job in self.ids:
            self._slurm.await_requeue(job)
        for job in self.ids:
            self._slurm.call("/", "scontrol", "update", f"jobid={job}", "starttime=now+2")

    def assert_complete(self, undisturbed, restarts):
        for job, name in zip(self.ids, JOBS, strict=True):
            assert self._slurm.wait(job) == [("COMPLETED", 0, restarts)], log_of(self._folder)
            assert_same_results(self._folder / "results" / f"{name}.h5", undisturbed / f"{name}.h5")
        assert "600 of 600 runs done" in log_of(self._folder)
        assert "Spreading each generation" in log_of(self._folder)


def two_nodes(node_timeout=300):
    return slurm_cluster("--nodes", "2", NODE_TIMEOUT=str(node_timeout), MESSAGE_TIMEOUT="4")


def test_the_doctor_and_be_codis_work_across_the_nodes(tmp_path, library):
    path, short = hpcopt.example("calibration", tmp_path), {"runs.count": 1, "solver.generations": 10}
    alone = hpcopt.run(path, tmp_path / "alone.h5", overrides=short, quiet=True).store
    options = [f"--set={key}={value}" for key, value in (short | {"solver.spread": "population"}).items()]
    with two_nodes() as slurm:
        doctor = ["salloc", "--nodes=2", *library.hpcopt, "doctor"]
        said = slurm.call(tmp_path, *doctor).stdout
        assert f"MPI library: {library.name}" in said
        assert "2 ranks on n1, n2 form one world" in said
        assert said.count("works from n1, n2") == 2
        assert "CPU of n1, n2: " in said
        said = slurm.call(tmp_path, *doctor, "/dev/shm", "--mpi=none", expect=1).stdout
        assert "/dev/shm, does not work from n1, n2: it is not shared" in said
        assert f"hpcopt submit JOB.toml --mpi {library.mpi}" in said
        for launcher in ("srun", "mpiexec"):
            placing = ["--nodes=2", "--tasks-per-node=1", f"--launcher={launcher}", f"--output={launcher}.h5"]
            job = slurm.queue(tmp_path, *library.hpcopt, "submit", path, *placing, *options)
            assert slurm.wait(job) == [("COMPLETED", 0, 0)], log_of(tmp_path)
            assert_same_results(tmp_path / f"{launcher}.h5", alone)


def test_a_search_a_posterior_and_a_program_work_across_the_nodes(tmp_path, library):
    sizes = {"search": {"search.budget": 400}, "posterior": {}, "command": {"runs.count": 4}}
    for name, size in sizes.items():
        hpcopt.run(hpcopt.example(name, tmp_path), tmp_path / f"{name}-alone.h5", overrides=size, quiet=True)
    with two_nodes() as slurm:
        for name, size in sizes.items():
            options = ["--nodes=2", "--tasks-per-node=1", *(f"--set={key}={value}" for key, value in size.items())]
            job = slurm.queue(tmp_path, *library.hpcopt, "submit", f"{name}.toml", *options)
            assert slurm.wait(job) == [("COMPLETED", 0, 0)], log_of(tmp_path)
            assert_same_results(tmp_path / "results" / f"{name}.h5", tmp_path / f"{name}-alone.h5")
    assert log_of(tmp_path).count("on 2 cores") == 3


@pytest.mark.parametrize("node", ["n1", "n2"])
def test_after_the_loss_of_a_node_the_jobs_are_requeued(tmp_path, library, undisturbed, node):
    with two_nodes(node_timeout=8) as slurm:
        jobs = Jobs(slurm, tmp_path, library)
        jobs.await_hold()
        slurm.call("/", "node", "off", node)
        wait_until(lambda: "down" in slurm.call("/", "sinfo", "--format=%T").stdout, "Slurm to miss the node")
        jobs.release()
        slurm.call("/", "node", "on", node)
        jobs.restart()
        jobs.assert_complete(undisturbed, restarts=1)


def test_rank_0_finishes_without_a_node_that_is_cut_off(tmp_path, library, undisturbed):
    with two_nodes() as slurm:
        jobs = Jobs(slurm, tmp_path, library, "--silence-limit=6")
        jobs.await_hold()
        slurm.call("/", "node", "cut", "n2")
        jobs.release("n1")
        wait_until(lambda: not any("RUNNING" in slurm.states(job) for job in jobs.ids), "the jobs to end")
        wait_until(lambda: not slurm.processes(str(library.python)), "the ranks that lost rank 0 to end")
        slurm.call("/", "node", "on", "n2")
        for job in jobs.ids:
            assert "ExitCode=0:0" in slurm.show(job), log_of(tmp_path)
        assert log_of(tmp_path).count("a rank on n2 has been silent for 6 s") == 2
        assert "600 of 600 runs done" in log_of(tmp_path)
        for name in JOBS:
            assert_same_results(tmp_path / "results" / f"{name}.h5", undisturbed / f"{name}.h5")


def test_a_restart_takes_over_from_a_rank_0_that_has_lost_only_the_network(tmp_path, library, undisturbed):
    with slurm_cluster("--nodes", "3", NODE_TIMEOUT="8", MESSAGE_TIMEOUT="4") as slurm:
        jobs = Jobs(slurm, tmp_path, library)
        jobs.await_hold()
        slurm.call("/", "node", "cut", "n1")
        jobs.restart()
        jobs.release("n2")
        jobs.assert_complete(undisturbed, restarts=1)
        assert slurm.processes(str(library.python)), "the first start lives on"
        jobs.release("n1")
        wait_until(lambda: not slurm.processes(str(library.python)), "the first start to end")
        jobs.assert_complete(undisturbed, restarts=1)
        assert not list(tmp_path.glob("results/*.h5.*"))


def test_a_controller_that_pauses_as_the_jobs_start_costs_a_requeue(tmp_path, library, undisturbed):
    gate = 'touch "gate-$SLURM_JOB_ID"; until [[ -e open ]]; do sleep 0.05; done'
    with two_nodes() as slurm:
        jobs = Jobs(slurm, tmp_path, library, f"--setup={gate}")
        jobs.release()
        wait_until(lambda: len(list(tmp_path.glob("gate-*"))) == 2, "the scripts to start")
        controller = slurm.processes("slurmctld")[0]
        controller.suspend()
        (tmp_path / "open").touch()
        wait_until(lambda: log_of(tmp_path).count("Requeueing") == 2, "srun to give up")
        controller.resume()
        jobs.restart()
        jobs.assert_complete(undisturbed, restarts=1)
