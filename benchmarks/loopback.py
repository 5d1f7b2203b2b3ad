"""A network namespace with nothing but loopback, for liblsl, which listens on every interface there is."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

SETTINGS = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""


class NoNamespaceError(Exception):
    pass


@contextlib.contextmanager
def namespace() -> Iterator[list[str]]:
    """Yields the words that, put before a command, run it in a new namespace."""
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        raise NoNamespaceError(f"A network namespace needs Linux with {', '.join(missing)}.")
    hold = ["sh", "-c", "ip link set lo up && echo ready && read line"]  # until its input is closed
    # The second way is for users who are not root.
    for make, enter in ((["-n"], ["-n"]), (["-r", "-n"], ["-U", "--preserve-credentials", "-n"])):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(["unshare", *make, *hold], text=True, **pipes) as holder:
            if not holder.stdout.readline():
                reason = holder.stderr.read().strip()
                continue
            with tempfile.TemporaryDirectory() as folder:
                (settings := Path(folder, "lsl_api.cfg")).write_text(SETTINGS)
                yield ["nsenter", "-t", str(holder.pid), *enter, "env", f"LSLAPICFG={settings}"]
                return
    raise NoNamespaceError(f"No network namespace can be made here: {reason}")
