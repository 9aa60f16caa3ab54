"""Hosts for rehearsals: network namespaces with no route out, each with a name, a home and a temporary folder."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.support.processes import BIN, until


def require(*tools):
    if missing := [tool for tool in ("unshare", "nsenter", "ip", *tools) if not shutil.which(tool)]:
        pytest.skip(f"{', '.join(missing)} not installed")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        pytest.skip("this user may not make network namespaces")


class Host:
    def __init__(self, name, home, holder):
        self.name, self.home, self.pid = name, Path(home), holder.pid
        kept = {key: os.environ[key] for key in ("LANG", "STUDY_CACHE") if key in os.environ}
        self.environment = kept | {
            "HOME": home,
            "TMPDIR": home,
            "RAY_TMPDIR": home,
            "PATH": f"{BIN}:{os.environ['PATH']}",
        }
        self.environment |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": "200000000"}

    def start(self, line, **options):
        words = ["nsenter", f"--target={self.pid}", "--net", "--uts", "bash", "-c", line]
        return subprocess.Popen(
            words, env=self.environment, cwd=self.home, text=True, stdin=subprocess.DEVNULL, **options
        )

    def run(self, line, timeout=600):
        """Through a file, as daemons that it starts would hold a pipe open."""
        with tempfile.TemporaryFile("w+") as log:
            status = self.start(line, stdout=log, stderr=log).wait(timeout)
            log.seek(0)
            assert status == 0, f"{line}\n{log.read()[-4000:]}"
            return log.read()

    def processes(self):
        """Those in its namespace, all of which this test started."""
        own, found = Path(f"/proc/{self.pid}/ns/net").readlink(), []
        assert own != Path("/proc/self/ns/net").readlink()
        for process in psutil.process_iter():
            with suppress(OSError):
                found += [process] * (Path(f"/proc/{process.pid}/ns/net").readlink() == own)
        return found


@contextmanager
def host(name):
    holder = subprocess.Popen(["unshare", "--net", "--uts", "sleep", "3600"])
    with tempfile.TemporaryDirectory(prefix="h", dir="/tmp", ignore_cleanup_errors=True) as home:  # short, for sockets
        made = Host(name, home, holder)
        until(lambda: psutil.Process(holder.pid).name() == "sleep")
        try:
            made.run(f"hostname {name} && ip link set lo up")
            yield made
        finally:
            for _ in range(2):
                for process in (one for one in made.processes() if one.pid != holder.pid):
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
            holder.kill(), holder.wait()


@contextmanager
def network(*names):
    """Yields the switch and the hosts, which are 10.77.0.1 and so on. The switch's link to each has its name."""
    with ExitStack() as stack:
        switch, *hosts = (stack.enter_context(host(name)) for name in ("switch", *names))
        switch.run("ip link add hub type bridge && ip link set hub up")
        for number, one in enumerate(hosts, 1):
            switch.run(f"ip link add {one.name} type veth peer name eth0 netns {one.pid}")
            switch.run(f"ip link set {one.name} master hub up")
            one.run(f"ip address add 10.77.0.{number}/24 dev eth0 && ip link set eth0 up")
        yield switch, *hosts
