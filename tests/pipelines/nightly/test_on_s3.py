"""A nightly job whose input and results lie on S3, as its emulator plays it."""

import json

from harness import freqbeam
from s3_support import emulated_bucket

CONFIG = """
input = "s3://bucket/logs/{date}"
output = "s3://bucket/counts/{date:%Y/%m/%d}"
[dedup]
output = "s3://bucket/fresh/{date:%Y/%m/%d}"
"""


def test_the_history_and_an_outage_are_found_in_a_store(tmp_path):
    (tmp_path / "job.toml").write_text(CONFIG)

    def night(day):
        date = f"--date=2026-03-0{day}"
        outcome = freqbeam("nightly", "--config", tmp_path / "job.toml", date, "--json")
        return json.loads(outcome.out)["days"][0]

    def page_of(folder):
        assert freqbeam("report", folder, "--output", tmp_path / "page.html").status == 0
        return (tmp_path / "page.html").read_text()

    with emulated_bucket() as bucket:
        bucket.put("logs/2026-03-01/a.txt", "a\n")
        bucket.put("logs/2026-03-03/a.txt", "a\nb\n")
        assert night(1)["dedup"]["kept"] == 1
        assert night(2)["alerts"] == ["outage"]
        assert night(3)["dedup"]["kept"] == 1
        assert "2026-03-02: an outage" in page_of("s3://bucket/counts")
        page = page_of("s3://bucket/counts/2026/03/03")
        assert "Since 2026-03-01" in page and "First-seen records" in page
