"""A Dask cluster whose workers are batch jobs. It has TLS, and jobs only while it has work."""

import time
from pathlib import Path
from typing import Any

import dask
import yaml
from dask.utils import parse_timedelta
from dask_jobqueue import JobQueueCluster, PBSCluster, SGECluster, SLURMCluster
from distributed import Adaptive, Scheduler, SchedulerPlugin

SYSTEMS = {"slurm": SLURMCluster, "pbs": PBSCluster, "sge": SGECluster}
DEFAULTS = Path(__file__).with_name("jobqueue.yaml")
LOOPBACK = "127.0.0.1"
IDLE_SECONDS = 60  # for which jobs are kept between solves


def batch_cluster(system: str, site: Path | None = None, port: int = 8787) -> JobQueueCluster:
    """A cluster with no jobs yet. The settings in `site` override those in jobqueue.yaml."""
    files = [DEFAULTS] if site is None else [DEFAULTS, site]
    for file in files:  # jobs read their settings when they are submitted, so these must last
        dask.config.update(dask.config.config, yaml.safe_load(file.read_text()) or {})
    settings = dask.config.get(f"jobqueue.{system}")

    # The dashboards have neither TLS nor a login, so they stay on loopback in any case.
    scheduler = {**settings["scheduler-options"], "dashboard_address": f"{LOOPBACK}:{port}"}
    worker = [*settings["worker-extra-args"], "--dashboard-address", f"{LOOPBACK}:0"]
    if not settings["interface"]:
        scheduler["host"] = LOOPBACK
        worker += ["--host", LOOPBACK]
    return SYSTEMS[system](
        security=True,  # whoever reaches a scheduler without it can run code there
        scheduler_options=scheduler,
        worker_extra_args=worker,
        processes=settings["processes"],  # from the settings alone, a job would count as one worker
    )


def adapt(cluster: JobQueueCluster, jobs: int) -> None:
    """Keep `jobs` jobs while a solve runs, replacing those that end, and none otherwise."""
    cluster.adapt(Adaptive=WhileSolving, maximum_jobs=jobs, interval="1s", wait_count=IDLE_SECONDS)


class Arrivals(SchedulerPlugin):
    """Notes each worker that joins, so that one which leaves again between two looks is known."""

    name = "commonpoint-arrivals"

    def __init__(self) -> None:
        self.names: set[Any] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.names.add(scheduler.workers[worker].name)


class WhileSolving(Adaptive):
    """Dask's own rule goes by the backlog of tasks, and a solve has none: one task a thread."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.last_seen: dict[str, float] = {}  # by job
        self.arrivals = Arrivals()
        self.cluster.scheduler.add_plugin(self.arrivals)

    async def target(self) -> int:
        await self._forget_ended_jobs()
        return self.maximum if self.cluster.scheduler.tasks else 0

    async def _forget_ended_jobs(self) -> None:
        """Dask replaces a job of one process, but never notices that one of several has ended."""
        now, jobs = time.monotonic(), self.cluster.worker_spec
        present, self.arrivals.names = self.observed | self.arrivals.names, set()
        self.last_seen = {job: seen for job, seen in self.last_seen.items() if job in jobs}
        for job, spec in jobs.items():
            if any(job + suffix in present for suffix in spec.get("group", ())):
                self.last_seen[job] = now
        patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        if ended := [job for job, seen in self.last_seen.items() if now - seen > patience]:
            for job in ended:  # its successor may get the same name
                del self.last_seen[job]
            await self.cluster.scale_down(ended)
