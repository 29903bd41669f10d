"""Two hosts that are really apart, made of Linux namespaces. It takes no privilege.

    near, 192.0.2.1  <-- a veth pair -->  far, 192.0.2.2

Each has its own network, name, processes, /dev/shm and temporary directory. Neither has a route to anywhere
else. The rest of the file system is common to them, as a cluster's home directories are.
"""

import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import pytest

ADDRESSES = {"near": "192.0.2.1", "far": "192.0.2.2"}  # from a range that is kept for examples
_LINK = "eth0"
_SECONDS_FOR_LINK = 20
_NAMESPACES = ["--net", "--uts", "--ipc", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
_AS_ROOT = ["--map-root-user"]

# A host's first process. When its input is closed it exits, and the kernel kills all else on that host.
_BOOT = """
set -e
hostname "$1"
mount --bind "$2/hosts" /etc/hosts
mount -t tmpfs none /dev/shm
mount -t tmpfs none "$2/local"
ip link set lo up
echo up
read -r nothing
"""


@contextmanager
def two_hosts(launcher, ranks, directory, is_mpich):
    """The start of a command that runs half of the ranks on each host, and the environment that it needs."""
    if _obstacle():
        pytest.skip(f"two hosts cannot be made of namespaces here: {_obstacle()}")
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="contigo-hosts-")))
        to_near, near_to_far = _boot_both(folder, cleanup)
        remote_shell = _write_remote_shell(folder / "rsh", near_to_far)
        places = f"near:{ranks - ranks // 2},far:{ranks // 2}"
        options, environment = (_mpich if is_mpich else _open_mpi)(places, remote_shell)
        environment["TMPDIR"] = str(folder / "local")
        yield [*to_near, "env", f"--chdir={directory}", launcher, *options, "-n", str(ranks)], environment


def _mpich(places, remote_shell):
    options = ["-hosts", places, "-iface", _LINK, "-launcher", "rsh", "-launcher-exec", remote_shell]
    return options, {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": _LINK}


def _open_mpi(places, remote_shell):
    options = ["--host", places, "--oversubscribe", "--allow-run-as-root", "--bind-to", "none"]
    settings = {
        "plm_rsh_agent": remote_shell,
        "pml": "ob1",
        "btl": "self,vader,tcp",
        "btl_tcp_if_include": _LINK,
        "oob_tcp_if_include": _LINK,
        "mpi_yield_when_idle": "1",  # each host takes the machine's cores for its own
    }
    return options, {f"OMPI_MCA_{name}": value for name, value in settings.items()}


@cache
def _obstacle():
    """Why this machine or this user cannot have hosts, or None."""
    for program in ("unshare", "nsenter", "ip", "hostname"):
        if not shutil.which(program):
            return f"{program} is not installed"
    trial = "mount -t tmpfs none /dev/shm && ip link add name one type veth peer name two"
    done = subprocess.run(["unshare", *_AS_ROOT, *_NAMESPACES, "sh", "-c", trial], capture_output=True, text=True)
    return (done.stderr.strip() or "unshare failed") if done.returncode else None


def _boot_both(folder, cleanup):
    """The start of a command that runs on the near host, and of one that goes on from there to the far one.

    A process can enter only such process namespaces as lie below its own, so the near host boots the far one.
    """
    (folder / "local").mkdir()
    names = {"localhost": "127.0.0.1", **ADDRESSES}
    (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
    near = cleanup.enter_context(_booted("near", folder, [], _AS_ROOT))
    to_near = [*_entering(near), "--user", "--preserve-credentials"]
    far = cleanup.enter_context(_booted("far", folder, to_near, []))
    near_to_far = _entering(far)
    _ip(to_near, f"link add {_LINK} type veth peer name {_LINK} netns {far}")
    ways = {"near": to_near, "far": [*to_near, *near_to_far]}
    for name, to_host in ways.items():
        _ip(to_host, f"address add {ADDRESSES[name]}/30 dev {_LINK}")
        _ip(to_host, f"link set {_LINK} up")
    for to_host in ways.values():
        _await_link(to_host)
    return to_near, near_to_far


@contextmanager
def _booted(name, folder, to_parent, options):
    """The id, as its parent host sees it, of a process whose namespaces are those of a new host."""
    unshare = ["unshare", *options, *_NAMESPACES, "sh", "-c", _BOOT, "sh", name, folder]
    command = [*to_parent, "sh", "-c", 'echo $$ && exec "$@"', "sh", *unshare]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        identity = int(process.stdout.readline())
        assert process.stdout.readline() == b"up\n", f"the {name} host did not start"
        yield identity


def _entering(host):
    processes = f"--pid=/proc/{host}/ns/pid_for_children"
    return ["nsenter", f"--target={host}", "--net", "--uts", "--ipc", "--mount", processes]


def _ip(to_host, words):
    return subprocess.check_output([*to_host, "ip", *words.split()], text=True)


def _await_link(to_host):
    """The kernel may take a second to mark a link as running, and libfabric overlooks it until then."""
    deadline = time.monotonic() + _SECONDS_FOR_LINK
    while "state UP" not in _ip(to_host, f"link show {_LINK}"):
        assert time.monotonic() < deadline, "the link between the hosts did not come up"
        time.sleep(0.05)


def _write_remote_shell(path, near_to_far):
    """What launchers use in place of ssh: `rsh HOST COMMAND...`. They need it only for the far host."""
    path.write_text(f'#!/bin/sh\n[ "$1" = far ] && shift && exec {shlex.join(near_to_far)} sh -c "$*"\n')
    path.chmod(0o700)
    return str(path)
