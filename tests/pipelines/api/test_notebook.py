"""A call in a real Jupyter kernel, which listens on IPC sockets alone."""

import sys
import tempfile

import pytest
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import KernelManager

STATE = """
import gc, logging, os, signal, sys
import pyarrow as pa

def state():
    names = "", "freqbeam.progress", "freqbeam.notes", "freqbeam.kernels", "apache_beam",
    names += "apache_beam.runners.portability.fn_api_runner.fn_runner",
    return {
        "logging": [(g.level, g.propagate, g.handlers[:]) for g in map(logging.getLogger, names)],
        "signals": [signal.getsignal(one) for one in (signal.SIGINT, signal.SIGTERM)],
        "allocator": (pa.default_memory_pool().backend_name, gc.get_threshold()),
        "tuning": [*map(os.environ.get, ("ARROW_DEFAULT_MEMORY_POOL", "OMP_NUM_THREADS"))],
        "streams": (sys.stdout, sys.stderr),
    }

before = state()
"""


class ThisPython(KernelManager):
    @property
    def kernel_spec(self):
        return KernelSpec(argv=[sys.executable, "-m", "ipykernel", "-f", "{connection_file}"])


@pytest.fixture
def cell(tmp_path, monkeypatch):
    """Runs a cell, and gives its messages' contents by type."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    with tempfile.TemporaryDirectory() as sockets:  # a socket's path must be short
        manager = ThisPython(transport="ipc", ip=f"{sockets}/kernel")
        manager.start_kernel(cwd=tmp_path)
        client = manager.client()
        client.start_channels()

        def run(code):
            found = {}

            def keep(message):
                found.setdefault(message["msg_type"], []).append(message["content"])

            reply = client.execute_interactive(code, output_hook=keep, timeout=300)
            assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
            return found

        try:
            client.wait_for_ready(timeout=120)
            yield run
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)


def test_a_notebook_shows_progress_and_html_and_keeps_its_settings(cell):
    cell(STATE)
    shown = cell(
        "import freqbeam\n"
        "result = freqbeam.count(pa.table({'url': ['<b>', '<b>', '/a']}), key='url')\n"
        "result"
    )
    (value,) = (content["data"] for content in shown["execute_result"])
    assert value["text/plain"] == "<Result: records 3, distinct 2, f2 5>"
    assert "2  66.7%  &lt;b&gt;" in value["text/html"]
    assert {content["name"] for content in shown["stream"]} == {"stderr"}
    progress = "".join(content["text"] for content in shown["stream"])
    assert "[################] 1/1" in progress and "WARNING" not in progress
    cell("assert state() == before, (state(), before)")
    cell(
        "import apache_beam as beam\n"
        "assert beam.pipeline.alter_label_if_ipython.__module__.startswith('apache_beam')\n"
        "assert 'apache_beam.runners.interactive.interactive_environment' not in sys.modules"
    )
