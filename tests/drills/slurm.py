"""Runs on a real one-node SLURM: `--cluster slurm` with short-lived workers, and cpu.sbatch.

Needs root, iproute2, slurm-wlm and munge. The daemons are the drill's own, in a network namespace
that has only loopback.

Usage: python -m tests.drills.slurm NEW_FOLDER
"""

import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.drills import runs
from tests.drills.namespaces import NAMES, ip

CONFIG = """\
ClusterName=drill
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={state}/munge.socket
StateSaveLocation={state}
SlurmdSpoolDir={state}/spool
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=20000
PartitionName=drill Nodes=ALL Default=YES State=UP
"""
INSIDE = ["nsenter", f"--net=/run/netns/{NAMES[0]}"]


def ask(*words):
    return subprocess.run([*INSIDE, *words], capture_output=True, text=True).stdout.strip()


def empty_queue():
    ask("scancel", "--partition=drill")
    runs.until(lambda: not ask("squeue", "--noheader"))


@contextmanager
def one_node(log):
    with ExitStack() as stack:
        ip(f"netns add {NAMES[0]}")
        stack.callback(ip, f"netns delete {NAMES[0]}")
        ip(f"-n {NAMES[0]} link set lo up")
        ip(f"-n {NAMES[0]} address add 127.0.0.2/8 dev lo")  # Or the resolver sees no IPv4.
        state = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        state.chmod(0o755)
        host = socket.gethostname().split(".")[0]
        (state / "slurm.conf").write_text(CONFIG.format(host=host, state=state))
        os.environ["SLURM_CONF"] = str(state / "slurm.conf")
        subprocess.run(["mungekey", "--create", f"--keyfile={state}/munge.key"], check=True)
        munge = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munged = ["munged", "--foreground", f"--socket={state}/munge.socket", *munge]
        for daemon in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            stack.callback(runs.end, runs.start([*INSIDE, *daemon], log))
            runs.until((state / "munge.socket").exists, 30)
        runs.until(lambda: ask("sinfo", "--noheader", "--format=%T") == "idle", 60)
        stack.callback(empty_queue)
        yield


def short_lived_workers(folder, arguments, reference):
    out, log = folder / "jobqueue", folder / "jobqueue.log"
    options = ["--cluster", "slurm", "--workers", "2", "--set", "slurm.interface=lo"]
    lifetime = max(15, round(0.5 * runs.stages(reference)["train"]["seconds"]))
    options += ["--set", "slurm.walltime=00:30:00", "--set", f"slurm.lifetime={lifetime}s"]
    runs.finish(runs.start([*INSIDE, "rvdask", *arguments, "--out", out, *options], log), log)
    losses = log.read_text().count("actor was lost")
    jobs = len(list((folder / "rvdask-logs").glob("*.log")))
    print(f"{jobs} jobs lived {lifetime} s each; the actor was rebuilt {losses} times", flush=True)
    assert losses, "training was shorter than a worker's life: raise training.max_epochs"
    runs.until(lambda: not ask("squeue", "--noheader"), 60)
    runs.assert_same(out, reference)


def one_allocation(folder, arguments, reference):
    out, log, scripts = (
        folder / "allocation",
        folder / "allocation.log",
        runs.REPOSITORY / "cluster",
    )
    sbatch = ["sbatch", "--wait", "--ntasks=2", f"--output={log}", scripts / "cpu.sbatch"]
    words = [*INSIDE, *sbatch, *arguments, "--out", out]
    runs.finish(runs.start(words, log, RVDASK_CLUSTER=str(scripts), RVDASK_INTERFACE="lo"), log)
    runs.assert_same(out, reference)


def main():
    folder = runs.scratch()
    with one_node(folder / "daemons.log"):
        one_allocation(folder, *runs.undisturbed(folder, runs.SMALL))
        (longer := folder / "longer training").mkdir(exist_ok=True)
        options = [*runs.SMALL, "--set", "training.schedule=plateau"]
        options += ["--set", "training.patience=1000", "--set", "training.max_epochs=250"]
        short_lived_workers(longer, *runs.undisturbed(longer, options))
    print("Passed.")


if __name__ == "__main__":
    main()
