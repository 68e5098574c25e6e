import html.parser
import json

from harness import error_of, freqbeam, result_of, write_lines

from freqbeam.pipelines.cli.report.charts import Axis

HOSTILE = '</code><script src="//x">alert(1)</script><img onerror=a>'


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text.append(data)


def report(folder):
    outcome = freqbeam("report", folder)
    assert outcome.status == 0, outcome.err
    return Page(folder / "report.html")


def test_the_page_has_the_figures_and_keys_stay_text(tmp_path):
    rows = ["<b>", *[HOSTILE] * 1500, "\x1b[2J", *range(30)]
    source = write_lines(tmp_path / "in.tsv", rows)
    result_of("count", source, "--key", "<b>", "--output", tmp_path / "out")
    page = report(tmp_path / "out")
    assert {HOSTILE, "\\x1b[2J", "<b>", "1,531", "2,250,031", "pass 2: recover"} <= set(page.text)
    assert page.tags.count("svg") == 2
    assert not {"script", "img", "b", "link"} & set(page.tags)
    assert not {"src", "href", "onerror"} & page.attributes


def test_an_empty_result_and_several_columns(tmp_path):
    result_of("count", write_lines(tmp_path / "empty.txt", []), "--output", tmp_path / "empty")
    assert "svg" not in report(tmp_path / "empty").tags
    source = write_lines(tmp_path / "in.csv", ["a,b", "1,2"])
    result_of("count", source, "--each", "a", "--each", "b", "--output", tmp_path / "each")
    assert {"Counts by a", "Counts by b"} <= set(report(tmp_path / "each").text)


def test_a_nightly_folder_shows_its_trend(tmp_path):
    (tmp_path / "job.toml").write_text('input = "{date}.txt"\noutput = "counts/{date:%Y/%m/%d}"')
    for day in (1, 2):
        write_lines(tmp_path / f"2026-03-0{day}.txt", range(1000 * day))
    days = "--date", "2026-03-01", "--until", "2026-03-02"
    result_of("nightly", "--config", tmp_path / "job.toml", *days)
    page = report(tmp_path / "counts")
    assert {"Trend by day", "2026-03-01", "1,000", "The latest day, 2026-03-02"} <= set(page.text)
    assert page.tags.count("svg") == 7


def test_the_trend_shows_gaps_and_alerts_and_no_seed(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'input = "{date}.jsonl"\noutput = "counts/{date}"\nkey = "k"\nseed = 987654321\n'
        "[alert]\nrecords = 0.5"
    )

    def run(day, keys):
        write_lines(tmp_path / f"2026-03-0{day}.jsonl", [json.dumps({"k": key}) for key in keys])
        return freqbeam("nightly", "--config", job, "--date", f"2026-03-0{day}").status

    assert (run(1, "ab"), run(3, ["a", None, None, HOSTILE])) == (0, 3)
    page = report(tmp_path / "counts")
    assert {"2026-03-03: past the threshold for records", "no result", "+2"} <= set(page.text)
    assert "the keys that moved most" in page.text and "script" not in page.tags
    assert any(text.startswith(" stands for a value that is null") for text in page.text)
    assert "987654321" not in (tmp_path / "counts/report.html").read_text()
    # Four figures have both days, each on a line of its own, and the distance has the second.
    trend = page.tags[: page.tags.index("details")]
    assert (trend.count("polyline"), trend.count("path")) == (4 * 2 + 1, 5)

    run(1, "a")  # what moved since that day is no longer known
    assert "the keys that moved most" not in report(tmp_path / "counts").text


def test_a_day_has_a_page_of_its_own_and_another_key_has_other_plots(tmp_path):
    def run(day, key, rows):
        (tmp_path / "job.toml").write_text(
            f'input = "{{date}}.csv"\noutput = "counts/{{date:%Y/%m/%d}}"\nkey = "{key}"\n'
            'by = "group"\n[alert]\nrecords = 0.5\n[dedup]\noutput = "fresh/{date}"\nkey = "a"'
        )
        write_lines(tmp_path / f"2026-03-0{day}.csv", ["a,b,group", *rows])
        return freqbeam("nightly", "--config", tmp_path / "job.toml", f"--date=2026-03-0{day}")

    run(1, "a", ["x,1,first"])
    assert run(2, "a", ["x,1,first", "y,1,second"]).status == 3
    assert {
        "2026-03-02: past the threshold for records",
        "the keys that moved most",
        "Groups by group, counting a",
        "second",
        "First-seen records by a",
        "Removed: 1 with a key that the reference has.",
    } <= set(report(tmp_path / "counts/2026/03/02").text)

    run(3, "b", ["x,1,first"])
    (tmp_path / "counts/latest").symlink_to("2026/03/03")
    headings = [text for text in report(tmp_path / "counts").text if text.startswith("Trend")]
    assert headings == [
        "Trend by day, 2026-03-03 to 2026-03-03: by b",
        "Trend by day, 2026-03-01 to 2026-03-02: by a",
    ]


def test_near_duplicates_have_their_similarities_and_families(tmp_path):
    words = [f"w{number}" for number in range(200)]
    texts = [words, [*words, "more"], words[:180], words[::-1]]
    rows = [{"url": f"{HOSTILE}{n}", "text": " ".join(text)} for n, text in enumerate(texts)]
    source = write_lines(tmp_path / "in.jsonl", map(json.dumps, rows))
    flags = "--key", "text", "--near", 0.8, "--write-matches", "--id", "url"
    result_of("dedup", source, *flags, "--output", tmp_path / "out")
    page = report(tmp_path / "out")
    assert page.tags.count("rect") == 2 and "script" not in page.tags
    family = page.text.index(f"{HOSTILE}0")
    assert page.text[family + 1 : family + 4] == [str(source), "0", "2"]


def test_only_a_report_is_replaced(tmp_path):
    source = write_lines(tmp_path / "in.txt", "ab")
    result_of("count", source, "--output", tmp_path / "out")
    assert report(tmp_path / "out").text == report(tmp_path / "out").text
    assert "--overwrite" in error_of("report", tmp_path / "out", "--output", source)
    assert "no complete result" in error_of("report", tmp_path / "nowhere")


def test_axes_hold_their_greatest_value():
    for greatest in (1, 2, 9, 10, 11, 49, 51, 999, 10**6 + 1, 3e30):
        for axis in (Axis.log("", greatest), Axis.linear("", greatest)):
            assert 0 <= axis.place(greatest, 0, 1) <= 1
            assert 2 <= len(axis.ticks) <= 7
