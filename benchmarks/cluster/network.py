"""Hosts on one switch, as Linux network namespaces with no route out. Making them needs root."""

import contextlib
import dataclasses
import json
import os
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

_SUBNET = "192.0.2"  # set aside for documentation, so it is nobody's


@dataclasses.dataclass(frozen=True)
class Machine:
    """A namespace with one interface, and the environment of its processes."""

    namespace: str
    address: str
    environment: Mapping[str, str]

    def run(self, *command: object) -> str:
        """The output of a command, which must succeed."""
        words = self._inside(command)
        env = self.environment
        finished = subprocess.run(words, env=env, capture_output=True, text=True)
        if finished.returncode:
            raise SystemExit(f"{' '.join(words)} failed:\n{finished.stderr}")
        return finished.stdout

    @contextlib.contextmanager
    def serving(self, *command: object, log: Path) -> Iterator[None]:
        """A process that is killed, with its children, when the block ends."""
        words = self._inside(command)
        env = self.environment
        with open(log, "w") as file:
            process = subprocess.Popen(words, env=env, stdout=file, stderr=file, process_group=0)
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def traffic(self) -> tuple[int, int]:
        """The bytes that its interface has sent, and those that it has received."""
        (link,) = json.loads(_call(f"ip -n {self.namespace} -json -stats link show eth0"))
        return link["stats64"]["tx"]["bytes"], link["stats64"]["rx"]["bytes"]

    def _inside(self, command: Sequence[object]) -> list[str]:
        return ["ip", "netns", "exec", self.namespace, *map(str, command)]


def address_of(number: int) -> str:
    return f"{_SUBNET}.{number + 1}"


@contextlib.contextmanager
def hosts(count: int, environment: Mapping[str, str], mbits: int | None) -> Iterator[list[Machine]]:
    """New hosts. With `mbits`, each one's link carries that many megabits a second each way."""
    with contextlib.ExitStack() as stack:

        def new_namespace(name: object) -> str:
            namespace = f"freqbeam-{os.getpid()}-{name}"
            _call(f"ip netns add {namespace}")
            stack.callback(_call, f"ip netns delete {namespace}")
            return namespace

        switch = new_namespace("switch")
        _call(f"ip -n {switch} link add bridge0 up type bridge")
        made = [Machine(new_namespace(n), address_of(n), environment) for n in range(count)]
        for number, host in enumerate(made):
            port = f"port{number}"
            inside = host.namespace
            _call(f"ip -n {switch} link add {port} type veth peer name eth0 netns {inside}")
            _call(f"ip -n {switch} link set {port} master bridge0 up")
            _call(f"ip -n {inside} address add {host.address}/24 dev eth0")
            _call(f"ip -n {inside} link set eth0 up")
            _call(f"ip -n {inside} link set lo up")
            if mbits:
                limit = f"tbf rate {mbits}mbit burst 256kb latency 200ms"
                _call(f"tc -n {switch} qdisc add dev {port} root {limit}")
                _call(f"tc -n {inside} qdisc add dev eth0 root {limit}")
        yield made


def _call(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout
