"""A Dask cluster on several hosts, which are namespaces of this machine. It can only be made under `.ci/hosts`.

This process is the login node, with the client and the scheduler. It and each host have an `eth0`, whose cable leads
through `relay.py` to a port of one bridge. There is no route out. All see the folder `shared`, and each has a `scratch`
folder of its own, at the same path. The workers are Slurm's jobs where it is installed, and else `dask worker`.
"""

import fcntl
import os
import shutil
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from unittest import mock

import dask
from distributed import Client, LocalCluster

HOME = os.environ.get("VBILL_PRIVATE_HOSTS")
LOGIN, HOSTS = "login", ("host1", "host2", "host3")
ADDRESSES = {name: f"192.0.2.{i}" for i, name in enumerate((LOGIN, *HOSTS), 1)}  # a range that is never routed
DELAY = 0.02  # seconds each way, which is some hundred times that within a cluster
_MTU = 9000  # jumbo frames, as is usual within a cluster
_TUNSETIFF, _BARE_TAP = 0x400454CA, 0x1002  # from linux/if_tun.h: IFF_TAP | IFF_NO_PI
_STARTING = 120  # seconds for a daemon or a worker, on a busy machine
# Dask gives a silent host 30 s for each. It allows no less than 11 s for the first.
_TIMEOUTS = {"distributed.comm.timeouts.tcp": "11s", "distributed.comm.timeouts.connect": "5s"}
_SLURM = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
_SLURM_CONF = """\
ClusterName=test
SlurmctldHost={login}
SlurmUser=root
AuthInfo=socket={home}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd-%n.log
MailProg=/bin/true
NodeName={hosts} CPUs=1 RealMemory=8000
PartitionName=main Nodes={hosts} Default=YES State=UP
"""


def _output(*command):
    return subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True).stdout


def _ip(arguments):
    return _output("ip", *arguments.split())


def _tap(name):
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _BARE_TAP))
    _ip(f"link set dev {name} mtu {_MTU} addrgenmode none")
    return tap


def _wait_until(condition, failure):
    deadline = time.monotonic() + _STARTING
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(failure)
        time.sleep(0.1)


class Network:
    """The hosts and their cables. They last as long as `.ci/hosts` does."""

    def __init__(self):
        if HOME is None or _ip("link show up"):
            raise RuntimeError("Hosts are made only once, and only in the empty namespace that .ci/hosts gives.")
        self.home, self._entries, self._delay = Path(HOME), {LOGIN: []}, 0.0
        self.shared, self.scratch = self.home / "shared", self.home / "scratch"
        self.shared.mkdir()
        self.scratch.mkdir()
        names = [f"{address} {name}\n" for name, address in ADDRESSES.items()]
        (self.home / "names").write_text("".join(["127.0.0.1 localhost\n", *names]))
        _output("mount", "--bind", self.home / "names", "/etc/hosts")
        _ip("link add name switch type bridge")
        _ip("link set dev switch arp off addrgenmode none up")  # or it would answer for the login node, with no delay
        self._entries |= {name: self._new_host() for name in HOSTS}
        taps = [tap for name in (*HOSTS, LOGIN) for tap in self._set_up(name)]
        relay = [sys.executable, Path(__file__).with_name("relay.py"), *map(str, taps)]
        self._relay = subprocess.Popen(relay, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, pass_fds=taps)

    @staticmethod
    def _new_host():
        """Return the start of a command that runs there."""
        kinds = ["--net", "--uts", "--mount"]
        host = subprocess.Popen(["unshare", *kinds, "sh", "-c", "echo; exec sleep infinity"], stdout=subprocess.PIPE)
        host.stdout.readline()
        return ["nsenter", *kinds, "--target", str(host.pid)]

    def _set_up(self, name):
        """Give a machine its name, disk and address. Return the two ends of its cable."""
        ends, disk = (_tap("eth0"), _tap(name)), self.home / f"disk-{name}"
        disk.mkdir()
        _ip(f"link set dev {name} master switch up")
        if name != LOGIN:
            _ip(f"link set dev eth0 netns {self._entries[name][-1]}")
        self.run(name, "hostname", name)
        self.run(name, "mount", "--bind", disk, self.scratch)
        self.run(name, "ip", "address", "add", f"{ADDRESSES[name]}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            self.run(name, "ip", "link", "set", "dev", device, "up")
        return ends

    def run(self, name, *command):
        return _output(*self._entries[name], *command)

    def start(self, name, *command):
        with (self.home / f"{name}.log").open("a") as log:
            return subprocess.Popen([*self._entries[name], *map(str, command)], stdout=log, stderr=log)

    def sent(self):
        """The bytes of all the frames so far, with their headers."""
        print(self._delay, file=self._relay.stdin, flush=True)
        return int(self._relay.stdout.readline())

    @contextmanager
    def delayed(self, seconds=DELAY):
        """Make every frame between two machines take so much longer."""
        try:
            self._delay = seconds
            self.sent()
            yield
        finally:
            self._delay = 0.0
            self.sent()

    def link(self, name, state):
        """Set a host's port "up" or "down". Its processes go on, and no other host is told."""
        _ip(f"link set dev {name} {state}")


class SlurmWorkers:
    """One job on each host, started as the example starts them with `--interface`, and so with TLS."""

    def __init__(self, network):
        from examples.slurm import make_cluster

        home, key = network.home, network.home / "munge.key"
        os.environ["SLURM_CONF"] = str(home / "slurm.conf")
        (home / "slurm.conf").write_text(_SLURM_CONF.format(home=home, login=LOGIN, hosts=",".join(HOSTS)))
        _output("mungekey", "--create", "--keyfile", key)
        files = [f"--{kind}-file={home}/munged.{kind}" for kind in ("pid", "log", "seed")]
        _output("munged", f"--key-file={key}", f"--socket={home}/munge.socket", *files)
        network.start(LOGIN, "slurmctld", "-D")
        for name in HOSTS:
            network.start(name, "slurmd", "-D")
        _wait_until(lambda: _output("sinfo", "--noheader", "--format=%T").split() == ["idle"], "Slurm did not start.")
        job = {"cores": 1, "memory": "6GB", "log_directory": network.shared, "nanny": False}
        self.cluster = make_cluster(network.shared, interface="eth0", **job)
        self.cluster.scale(jobs=len(HOSTS))

    def replace(self, name):
        """End the host's job, if it has not ended, and queue another."""
        for job in _output("squeue", "--noheader", "--format=%i", f"--nodelist={name}").split():
            subprocess.run(["scancel", "--signal=KILL", "--full", job], check=False)
        script = self.cluster.job_script().replace("dummy-name", f"{name}-{time.monotonic_ns()}")
        subprocess.run(["sbatch", "--quiet"], input=script, text=True, check=True)


class PlainWorkers:
    """One `dask worker` on each host."""

    def __init__(self, network):
        self._network, self._processes = network, {}
        self.cluster = LocalCluster(n_workers=0, host=ADDRESSES[LOGIN], dashboard_address="127.0.0.1:0")
        for name in HOSTS:
            self.replace(name)

    def replace(self, name):
        """End the host's worker, if it has one, and start another."""
        if name in self._processes:
            self._processes[name].kill()
        worker = [sys.executable, "-m", "dask", "worker", self.cluster.scheduler_address, "--interface", "eth0"]
        settings = ["--nthreads", 1, "--memory-limit", "6GB", "--no-nanny", "--dashboard-address", "127.0.0.1:0"]
        self._processes[name] = self._network.start(name, *worker, *settings)


class Hosts(Network):
    """The network, with a worker on each host and a `client` of them."""

    def connect(self, stack):
        self.slurm = all(map(shutil.which, _SLURM))
        self._workers = (SlurmWorkers if self.slurm else PlainWorkers)(self)
        cluster = stack.enter_context(self._workers.cluster)
        self.client = stack.enter_context(Client(cluster, set_as_default=False))
        self.client.wait_for_workers(len(HOSTS), timeout=_STARTING)

    def joined(self):
        """The hosts whose workers the scheduler knows."""
        addresses = {each["host"] for each in self.client.scheduler_info()["workers"].values()}
        return {name for name in HOSTS if ADDRESSES[name] in addresses}

    def mend(self, name):
        """Bring back a host that was cut off, with a new worker."""
        _wait_until(lambda: name not in self.joined(), f"The scheduler has not missed {name}.")
        self.link(name, "up")
        self._workers.replace(name)
        _wait_until(lambda: name in self.joined(), f"No worker has started on {name}.")


@contextmanager
def hosts():
    made, source = Hosts(), Path(__file__).parents[1]
    variables = {f"DASK_{key.upper().replace('.', '__')}": value for key, value in _TIMEOUTS.items()}
    variables |= {"TMPDIR": str(made.scratch), "PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, variables))
        stack.enter_context(mock.patch.object(tempfile, "tempdir", str(made.scratch)))
        stack.enter_context(dask.config.set(_TIMEOUTS))
        stack.enter_context(chdir(made.shared))
        made.connect(stack)
        yield made
