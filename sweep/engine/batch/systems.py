"""What differs between batch systems: the settings that each needs, and how it reports a job's end."""

from __future__ import annotations

import itertools
import math
import os
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from sweep.errors import InputError

Settings: TypeAlias = dict[str, Any]  # keywords of dask-jobqueue's cluster class

_HTCONDOR_DISK = "1GB"  # a worker writes only its log there
_HERE = "."  # for a job's output, on the systems that would otherwise mail it or drop it


def _as_they_are(given: Settings, configured: Mapping[str, Any]) -> Settings:
    return {}


def _default_queue(configured: Mapping[str, Any]) -> list[str]:
    return []


@dataclass(frozen=True)
class BatchSystem:
    cluster_class: str
    status_command: str  # {} is the job's id
    ended: str  # a pattern in that command's output
    account_key: str = "account"
    needs: Callable[[Settings, Mapping[str, Any]], Settings] = _as_they_are  # from the options and dask's
    forgets: bool = False  # whether it says nothing at all of a job that has ended
    # From dask's configuration, the options that point a command at the queue to which the jobs were sent.
    whereabouts: Callable[[Mapping[str, Any]], list[str]] = _default_queue
    filters: tuple[str, ...] = ()  # how the variables begin with which a user hides jobs from its commands

    def aimed(self, command: str, configured: Mapping[str, Any]) -> list[str]:
        """The words of a command that asks after a job or cancels it, made to look where the job is."""
        program, *words = shlex.split(command)
        unset = [word for name in os.environ if name.startswith(self.filters) for word in ("-u", name)]
        options = self.whereabouts(configured)
        is_aimed = not set(options[::2]).isdisjoint(words)
        return [*["env"] * bool(unset), *unset, program, *([] if is_aimed else options), *words]

    def has_ended(self, status: int, output: str) -> bool:
        """Whether the status command says so. If it fails for another reason, the job may be alive."""
        return bool(self.endings(output)) or self.forgets and not status and not output.strip()

    def endings(self, output: str) -> list[str]:
        """The lines of the status command that tell of a job's end."""
        return [line for line in map(str.strip, output.splitlines()) if re.search(self.ended, line)]


def _slurm_cluster(configured: Mapping[str, Any]) -> list[str]:
    directives = " ".join(configured.get("job-extra-directives") or configured.get("job-extra") or ())
    named = re.findall(r"(?:^|\s)(?:-M\s*|--clusters?[=\s]\s*)(\S+)", directives)
    cluster = os.environ.get("SBATCH_CLUSTERS") or (named and named[-1].strip("'\""))  # as sbatch ranks them
    return ["--clusters", cluster] if cluster else []


def _htcondor_schedd(configured: Mapping[str, Any]) -> list[str]:
    """HTCondor takes any start of an option's name. Its other commands have -name for all three kinds."""
    meanings = {"name": "-name", "remote": "-name", "addr": "-name", "pool": "-pool"}
    words = [str(word) for word in configured.get("submit-command-extra") or ()]
    options = {
        meaning: value
        for word, value in itertools.pairwise(words)
        for option, meaning in meanings.items()
        if word.startswith("-") and word.strip("-") not in ("", "a") and option.startswith(word.lstrip("-"))
    }
    return [word for pair in options.items() for word in pair]


def _lsf(given: Settings, configured: Mapping[str, Any]) -> Settings:
    needs = {"log_directory": configured.get("log-directory") or _HERE}
    walltime = str(given.get("walltime") or configured.get("walltime") or "")
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", walltime):
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        minutes += 60 * (24 * days + hours) + math.ceil(seconds / 60)
        return needs | {"walltime": f"{minutes // 60:02}:{minutes % 60:02}"}
    if "walltime" in given and not re.fullmatch(r"(\d+:)?\d+", walltime):
        raise InputError(f"Cannot read {walltime!r} as a time limit.", "Write it as HH:MM:SS.")
    return needs


def _sge(given: Settings, configured: Mapping[str, Any]) -> Settings:
    """Slots for the cores, and memory for each slot, unless dask's configuration asks for them."""
    directives = list(configured.get("job-extra-directives") or ())
    asked = " ".join([*directives, configured.get("resource-spec") or ""])
    if given["cores"] > 1 and not re.search(r"(^|\s)-pe\s", asked):
        directives.append(f"-pe smp {given['cores']}")
    if not re.search(r"(mem\w*|rss|virtual_free)=", asked):
        directives.append(f"-l mem_free={math.ceil(_mebibytes(given) / given['cores'])}M")
    return {"job_extra_directives": directives}


def _oar(given: Settings, configured: Mapping[str, Any]) -> Settings:
    """Each site has its own name for memory, or none. Without one, dask-jobqueue warns at every job."""
    name = configured.get("memory-per-core-property-name")
    return {"memory_per_core_property_name": name or "not_applicable"}


def _moab(given: Settings, configured: Mapping[str, Any]) -> Settings:
    """Torque's wording of cores and memory, where dask-jobqueue would use that of PBS Professional."""
    spec = f"nodes=1:ppn={given['cores']},mem={_mebibytes(given)}mb"
    return {"resource_spec": configured.get("resource-spec") or spec}


def _htcondor(given: Settings, configured: Mapping[str, Any]) -> Settings:
    return {
        "disk": configured.get("disk") or _HTCONDOR_DISK,
        "log_directory": configured.get("log-directory") or _HERE,
    }


def _mebibytes(given: Settings) -> int:
    from dask.utils import parse_bytes

    return math.ceil(parse_bytes(given["memory"]) / 2**20)


SYSTEMS = {
    "slurm": BatchSystem(
        "SLURMCluster",
        "squeue --all --noheader --format=%T --jobs={}",
        r"Invalid job id|^(COMPLETED|FAILED|CANCELLED|TIMEOUT|NODE_FAIL|BOOT_FAIL|DEADLINE|OUT_OF_MEMORY)",
        forgets=True,
        whereabouts=_slurm_cluster,
        filters=("SQUEUE_", "SCANCEL_"),
    ),
    "pbs": BatchSystem("PBSCluster", "qstat -f {}", r"Unknown Job Id|Job has finished|job_state = [CFX]$"),
    "lsf": BatchSystem("LSFCluster", "bjobs {}", r"is not found|^\d+\s+\S+\s+(DONE|EXIT)\b", "project", _lsf),
    "sge": BatchSystem("SGECluster", "qstat -j {}", r"jobs do not exist|^error reason", "project", _sge),
    "oar": BatchSystem("OARCluster", "oarstat -s -j {}", r": (Terminated|Error)$", "project", _oar),
    "moab": BatchSystem(
        "MoabCluster",
        "checkjob {}",
        r"^State: (Completed|Removed|Vacated)|invalid job specified|cannot locate job",
        needs=_moab,
    ),
    # The codes mean removed, completed and held. A job that cannot start is held.
    "htcondor": BatchSystem(
        "HTCondorCluster",
        "condor_q {} -af JobStatus HoldReason",
        r"^[345]\b",
        needs=_htcondor,
        forgets=True,
        whereabouts=_htcondor_schedd,
    ),
}
