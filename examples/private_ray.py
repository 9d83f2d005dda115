"""Run a command that starts Ray, with Ray kept to this machine: python examples/private_ray.py COMMAND...

By default Ray finds its own IP through the route to a public DNS server, asks the cloud metadata
addresses where it runs, and reports usage. This turns all three off. Where the system allows, the
command also gets a network namespace with nothing in it but loopback.
"""

import fcntl
import os
import secrets
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

SIOCSIFFLAGS, IFF_UP = 0x8914, 1
INSIDE = "--inside-namespace"


def unshare():
    """The words that start a command in a new network namespace; none if that is not allowed."""
    for flags in (["--net"], ["--map-root-user", "--net"]) if shutil.which("unshare") else ():
        if subprocess.run(["unshare", *flags, "true"], capture_output=True).returncode == 0:
            return ["unshare", *flags]
    return []


def main(command):
    if command[0] == INSIDE:
        with socket.socket() as any_socket:
            fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        os.execvp(command[1], command[1:])
    if prefix := unshare():
        prefix += [sys.executable, __file__, INSIDE]
    else:
        print("no network namespace is allowed here; relying on Ray's own settings", file=sys.stderr)
    with tempfile.TemporaryDirectory() as home:
        # With usage reports off, a head still asks the metadata addresses unless it finds this file.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        settings = {
            "HOME": home,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: its own IP is 127.0.0.1
        }
        return subprocess.run([*prefix, *command], env=os.environ | settings).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)
