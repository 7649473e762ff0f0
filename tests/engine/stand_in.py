"""Stands in for the commands of the batch systems, by the name under which it is called.

It checks a script as the real command would, runs it at once in the background, and reports on it. The
folder $STAND_IN holds the jobs. $SYSTEM tells PBS from Grid Engine, and $ACCEPTS limits the submissions.
A job is seen only by a command whose arguments hold $QUEUE, and that no variable of its own filters.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

FOLDER, SYSTEM = Path(os.environ["STAND_IN"]), os.environ["SYSTEM"]
SUBMIT = ("sbatch", "qsub", "bsub", "oarsub", "msub", "condor_submit")
CANCEL = ("scancel", "qdel", "bkill", "oardel", "canceljob", "condor_rm")
STATUS = ("squeue", "qstat", "bjobs", "oarstat", "checkjob", "condor_q")
# The reply to a submission, the job's output file, and the status of a running job and of one that has ended.
WORDS = {
    "slurm": ("Submitted batch job {}", "slurm-{}.out", "RUNNING", ""),
    "pbs": ("{}.server", "dask-worker.e{}", "    job_state = R", "qstat: Unknown Job Id {}.server"),
    "sge": (
        'Your job {} ("dask-worker") has been submitted',
        "dask-worker.o{}",
        "job_number: {}",
        "Following jobs do not exist:\n{}",
    ),
    "lsf": (
        "Job <{}> is submitted to queue <normal>.",
        "worker-{}.err",
        "JOBID USER STAT\n{} me RUN normal",
        "JOBID USER STAT\n{} me EXIT normal",
    ),
    "oar": ("OAR_JOB_ID={}", "OAR.dask-worker.{}.stderr", "{}: Running", "{}: Error"),
    "moab": ("{}", "dask-worker.e{}", "State: Running", "State: Completed"),
    "htcondor": ("1 job(s) submitted to cluster {}.", "worker-{}.0.err", "2 undefined", ""),
}


def submit(arguments):
    number = 101 + len(list(FOLDER.glob("*.script")))
    if SYSTEM == "lsf":
        script = body = sys.stdin.read()
    elif SYSTEM == "oar":
        script, body = " ".join(arguments), arguments[-1]
    else:
        script = body = Path(arguments[-1]).read_text()
    if SYSTEM == "htcondor":
        body = shlex.split(re.search('^Arguments = "(.*)"$', script, re.M)[1])[1]
    if re.search(r"^#BSUB -W \d+:\d+:", script, re.M):
        sys.exit("Bad RUNLIMIT specification. Job not submitted.")
    if number > 100 + int(os.environ.get("ACCEPTS", "99")):
        print("Over the limit of your project.", file=sys.stdout if SYSTEM == "oar" else sys.stderr)
        sys.exit(1)
    (FOLDER / f"{number}.script").write_text(script)
    keeps_output = re.search({"lsf": "#BSUB -e", "htcondor": "Error ="}.get(SYSTEM, ""), script)
    with open(WORDS[SYSTEM][1].format(number) if keeps_output else os.devnull, "w") as output:
        command = ["sh", "-c", f'sh -c "$0"; touch {FOLDER}/{number}.ended', body]
        job = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=0
        )
    (FOLDER / f"{number}.pid").write_text(str(job.pid))
    print(WORDS[SYSTEM][0].format(number))


def main(name, arguments):
    if name in SUBMIT:
        return submit(arguments)
    number = re.search(r"\b1\d\d\b", " ".join(arguments))[0]
    is_filtered = any(variable.startswith(f"{name.upper()}_") for variable in os.environ)
    if is_filtered or os.environ.get("QUEUE", "") not in " ".join(arguments):
        return None
    ended = FOLDER / f"{number}.ended"
    if name in STATUS:
        return print(WORDS[SYSTEM][2 + ended.exists()].format(number))
    if not ended.exists():
        ended.touch()
        os.killpg(int((FOLDER / f"{number}.pid").read_text()), signal.SIGKILL)
    return None


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
