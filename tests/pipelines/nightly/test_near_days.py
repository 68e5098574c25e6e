"""`near` in `[dedup]` holds each day against the records that earlier days kept."""

from harness import freqbeam, write_lines
from record_support import lines_of

from freqbeam import open_result

CONFIG = """
input = "pages/{date}"
output = "counts/{date}"
format = "none"
[dedup]
output = "fresh/{date}"
near = 0.8
"""


def page(start):
    return " ".join(map(str, range(start, start + 94)))


def test_a_page_that_is_near_an_earlier_days_is_not_new(tmp_path):
    (tmp_path / "job.toml").write_text(CONFIG)
    write_lines(tmp_path / "pages/2026-03-01/a.txt", [page(0), page(3)])
    write_lines(tmp_path / "pages/2026-03-02/a.txt", [page(5), page(500)])
    dates = "--date=2026-03-01", "--until=2026-03-02"
    outcome = freqbeam("nightly", "--config", tmp_path / "job.toml", *dates)
    assert outcome.status == 0, outcome.err
    assert open_result(tmp_path / "fresh/2026-03-02").summary["near"]["ngrams"] == 5
    assert lines_of(tmp_path / "fresh/2026-03-01") == [page(0)]
    assert lines_of(tmp_path / "fresh/2026-03-02") == [page(500)]
