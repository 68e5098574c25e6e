"""Under NUMBA_DISABLE_JIT, kernels give what they give when compiled."""

import collections
import json
import os
import subprocess
import sys

import pytest
from harness import freqbeam_process, read_counts

NO_JIT = os.environ | {"NUMBA_DISABLE_JIT": "1"}
ARITHMETIC = """
import numpy as np
from freqbeam.algorithms.kernels import field, memory, words
from freqbeam.algorithms.kernels.compilation import kernel

@kernel
def mixed(data, unsigned, signed, out):
    for at in range(len(unsigned)):
        a, b, byte = unsigned[at], signed[at], data[at]
        out[at, 0] = (byte << 9) + byte * byte - data[at + 1] - 300
        out[at, 1] = (a + b) >> 3 ^ b >> (a & 63) ^ -a >> 1
        out[at, 2] = words.mix(a) // words.u64(7) + field.multiply(a, words.u64(b))
        out[at, 3] = words.count_ones(a) | words.leading_zeros(a) << 8
        out[at, 4] = words.trailing_zeros(a) ^ memory.matching_lanes(data, at, 1, 2, 3)
        out[at, 4] ^= memory.lanes_from(data, at, byte)
        words.store_word(data, at + 1, words.load_word(data, at + 9) ^ a)
        memory.copy(data, at + 20, data, at + 30, b & 7)

random = np.random.default_rng(1)
data, unsigned = random.integers(0, 256, 300, "u1"), random.integers(0, 2**64, 200, "u8")
unsigned[:4] = 0, 1, 2**63, 2**64 - 1
out = np.zeros((200, 5), np.int64)
mixed(data, unsigned, random.integers(-2**63, 2**63, 200), out)
print(out.tolist(), data.tolist())
"""


def test_integers_widen_and_wrap_as_in_compiled_code():
    command = sys.executable, "-c", ARITHMETIC
    assert subprocess.check_output(command, env=NO_JIT) == subprocess.check_output(command)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_count_with_repairs(tmp_path, suffix):
    keys = [f"clé {n * n % 101}" * (1 + n % 2 * 40) for n in range(300)]
    lines = ["key", *keys] if suffix == "csv" else [json.dumps({"key": key}) for key in keys]
    (source := tmp_path / f"in.{suffix}").write_text("\n".join(lines), "utf-8")
    flags = "--key key --block-size 8k --fingerprint-bits 1 --seed 1 --json --output out"
    done = freqbeam_process("count", source, *flags.split(), env=NO_JIT, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, b"")
    assert read_counts(tmp_path / "out") == collections.Counter(keys)
    assert json.loads(done.stdout)["output_stage"]["blocks_read"]  # again, since keys collided
