"""An S3 server, a Dask scheduler, its workers and a launcher, each on a host of its own."""

import contextlib
import dataclasses
import datetime
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.cluster import network

BUCKET = "bench"
_WORKERS = 3
_S3_PORT = 9000
_DASK_PORT = 8786
_WAIT = "import sys, distributed; distributed.Client(sys.argv[1]).wait_for_workers({}, 120)"
_COPY = "import sys, s3fs; getattr(s3fs.S3FileSystem(), sys.argv[1])(*sys.argv[2:], recursive=True)"


class Cost(NamedTuple):
    """What a job took: bytes at the interfaces, with the packets' headers, and seconds."""

    from_store: float
    between_hosts: float
    to_store: float
    wall: float

    @property
    def all_bytes(self) -> float:
        return self.from_store + self.between_hosts + self.to_store


@dataclasses.dataclass(frozen=True)
class Testbed:
    """The running hosts. `scheduler` is the address that jobs are sent to."""

    store: network.Machine
    launcher: network.Machine
    others: list[network.Machine]
    scheduler: str

    def on_store(self, operation: str, *paths: object) -> None:
        """Calls s3fs's `put`, `get` or `rm` on the store's own host, so that no link is used."""
        self.store.run(sys.executable, "-c", _COPY, operation, *paths)

    def launch(self, module: str, *arguments: object) -> tuple[Cost, str]:
        """Runs a Python module on the launcher, and returns the cost and what it printed."""
        before = self._so_far()
        printed = self.launcher.run(sys.executable, "-m", module, *arguments)
        return Cost(*(b - a for a, b in zip(before, self._so_far(), strict=True))), printed

    def _so_far(self) -> Cost:
        sent, received = self.store.traffic()
        others = sum(host.traffic()[0] for host in [self.launcher, *self.others])
        return Cost(sent, others - received, received, time.perf_counter())


@contextlib.contextmanager
def start(s3_server: Path, scratch: Path, mbits: int | None) -> Iterator[Testbed]:
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(scratch),
        "TMPDIR": str(scratch),
        "AWS_ENDPOINT_URL": f"http://{network.address_of(0)}:{_S3_PORT}",
        "AWS_ACCESS_KEY_ID": "bench",
        "AWS_SECRET_ACCESS_KEY": "bench",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        # The server would answer for a range with the checksum of the whole object.
        "AWS_REQUEST_CHECKSUM_CALCULATION": "when_required",
        "AWS_RESPONSE_CHECKSUM_VALIDATION": "when_required",
        "NO_GCE_CHECK": "true",
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    }
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(network.hosts(3 + _WORKERS, environment, mbits))
        store, launcher, scheduler, *workers = hosts

        def serve(host: network.Machine, *command: object) -> None:
            stack.enter_context(host.serving(*command, log=scratch / f"{host.address}.log"))

        # With a clock that runs, the server lists one time for an object and serves another.
        now = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}"
        flags = "-backend=memory", f"-initialbucket={BUCKET}", f"-time={now}", "-quiet"
        serve(store, s3_server, f"-host={store.address}:{_S3_PORT}", *flags)
        address = f"tcp://{scheduler.address}:{_DASK_PORT}"
        dask = sys.executable, "-m", "dask"
        serve(scheduler, *dask, "scheduler", f"--host={address}", "--no-dashboard")
        for worker in workers:
            own = f"--host={worker.address}", "--nthreads=1", "--no-nanny", "--no-dashboard"
            serve(worker, *dask, "worker", address, *own)
        launcher.run(sys.executable, "-c", _WAIT.format(_WORKERS), address)
        yield Testbed(store, launcher, [scheduler, *workers], address)
