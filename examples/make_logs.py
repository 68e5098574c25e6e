"""Writes three days of a made-up shop's logs for the tutorial: `python examples/make_logs.py logs`.

Some requests are logged twice, and on the third day a crawler visits pages that nobody else does.
"""

import gzip
import json
import random
import sys
from collections.abc import Iterator
from pathlib import Path

REQUESTS_PER_FILE = 10_000
DAYS = {"2026-03-01": 0, "2026-03-02": 0, "2026-03-03": 0.2}  # the crawler's share of requests


def lines(name: str, crawled: float) -> Iterator[str]:
    draw = random.Random(name).random
    for number in range(REQUESTS_PER_FILE):
        if draw() < crawled:
            user = "crawler"
            url = f"/search?page={name}-{number}"
        else:
            user = f"user{int(5000 * draw())}"
            url = f"/item/{int(20_000 ** draw())}"
        line = json.dumps({"request": f"{name}-{number}", "user": user, "url": url}) + "\n"
        yield line
        if draw() < 0.01:
            yield line


def main(folder: Path) -> None:
    for day, crawled in DAYS.items():
        (folder / day).mkdir(parents=True, exist_ok=True)
        for server in ("web1", "web2"):
            with gzip.open(folder / day / f"{server}.jsonl.gz", "wt") as file:
                file.writelines(lines(f"{day}-{server}", crawled))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
