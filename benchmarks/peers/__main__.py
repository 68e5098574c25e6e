"""`python -m benchmarks.peers MODULE.FUNCTION FOLDER SCRATCH [ARGUMENT...]` prints an answer."""

import importlib
import json
import sys
from pathlib import Path

if __name__ == "__main__":
    name, folder, scratch, *arguments = sys.argv[1:]
    module, function = name.split(".")
    peer = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
    more = (int(word) if word.isdigit() else Path(word) for word in arguments)
    print(json.dumps(peer(Path(folder), Path(scratch), *more)))
