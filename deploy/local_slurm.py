"""Run a command, or a shell, beside a private SLURM on this machine.

    python deploy/local_slurm.py python deploy/solve.py slurm

The daemons listen on loopback, keep their state in a temporary folder, and stop when the command
ends. On Debian they come from: apt-get install slurmctld slurmd slurm-client munge
"""

import getpass
import ipaddress
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "sinfo", "squeue", "setpriv")
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])

CONFIGURATION = """\
ClusterName=commonpoint
SlurmctldHost={node}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
# Listen on the host name's address only, and not on every interface.
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
KillWait=5
SchedulerParameters=batch_sched_delay=0
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
# The node claims more than it has, so that several jobs run at once on any machine.
SlurmdParameters=config_overrides
NodeName={node} NodeAddr={address} CPUs=16 RealMemory=65536
PartitionName=local Nodes={node} Default=YES
"""


def obstacle() -> str:
    """Why SLURM cannot be started here, or nothing if it can."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=SEARCH_PATH)]:
        return f"SLURM is not installed: there is no {', '.join(missing)}"
    if not ipaddress.ip_address(address := _own_address()).is_loopback:
        return f"SLURM would listen on {address}; the host name must resolve to loopback"
    return ""


@contextmanager
def local_slurm() -> Iterator[Path]:
    """Yield the configuration file, which SLURM_CONF names for as long as the daemons run."""
    if reason := obstacle():
        raise RuntimeError(reason)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        configuration = _configure(folder)
        stack.enter_context(patch.dict(os.environ, SLURM_CONF=str(configuration)))
        munge = [f"--{what}-file={folder}/munge.{what}" for what in ("key", "pid", "seed")]
        stack.enter_context(
            _daemon(folder, "munged", "-F", "-S", str(folder / "munge.socket"), *munge)
        )
        _await((folder / "munge.socket").exists, "munge did not start", folder)
        stack.enter_context(_daemon(folder, "slurmctld", "-D"))
        stack.enter_context(_daemon(folder, "slurmd", "-D"))
        _await(lambda: _ask("sinfo", "--format=%t") == ["idle"], "SLURM did not start", folder)
        stack.callback(_cancel_jobs, folder)  # they would outlive the daemons
        yield configuration


def _configure(folder: Path) -> Path:
    folder.chmod(0o755)  # munge refuses a socket that not everyone can reach
    (folder / "spool").mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    # No cgroup is used, but slurmd gives up if it cannot tell their version, as in a container.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    address = _own_address()
    with socket.create_server((address, 0)) as one, socket.create_server((address, 0)) as other:
        ports = one.getsockname()[1], other.getsockname()[1]
    node, user = socket.gethostname().partition(".")[0], getpass.getuser()
    text = CONFIGURATION.format(node=node, address=address, ports=ports, user=user, folder=folder)
    (folder / "slurm.conf").write_text(text)
    return folder / "slurm.conf"


def _own_address() -> str:
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError:
        return "0.0.0.0"


@contextmanager
def _daemon(folder: Path, name: str, *arguments: str) -> Iterator[None]:
    # `setpriv` has the kernel stop the daemon even if this process is killed outright.
    program = shutil.which(name, path=SEARCH_PATH) or name
    command = ["setpriv", "--pdeathsig", "TERM", program, *arguments]
    with (folder / f"{name}.log").open("w") as log:
        # In a session of its own, so that Ctrl-C leaves it to be stopped in good order.
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _cancel_jobs(folder: Path) -> None:
    subprocess.run(["scancel", "--partition=local"], check=False)
    _await(lambda: not _ask("squeue"), "some jobs did not end", folder)


def _ask(*command: str) -> list[str]:
    return subprocess.run([*command, "--noheader"], capture_output=True, text=True).stdout.split()


def _await(condition: Callable[[], bool], complaint: str, folder: Path) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            logs = (f"{log.name}:\n{log.read_text()[-2000:]}" for log in folder.glob("*.log"))
            raise RuntimeError("\n".join([f"{complaint}.", *logs]))
        time.sleep(0.1)


def main() -> int | str:
    if reason := obstacle():
        return reason
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with local_slurm():
        command = subprocess.Popen(sys.argv[1:] or [os.environ.get("SHELL", "sh")])
        # Ctrl-C reaches the command too, and it may need SLURM in order to wind up.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: command.terminate())
        return command.wait()


if __name__ == "__main__":
    sys.exit(main())
