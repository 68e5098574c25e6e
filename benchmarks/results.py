"""Checks that the contenders of a race agree, and lays their figures out as Markdown."""

from collections.abc import Iterable, Mapping, Sequence

from benchmarks.contenders import RACES
from benchmarks.measure import Measurement

Runs = Mapping[str, Sequence[Measurement]]
_BLOOM_TOLERANCE = 0.01  # of the records that should go


def check_agreement(race: str, runs: Runs) -> None:
    exact = runs["freqbeam"][0].answer
    for name, answer in ((who, run.answer) for who in runs for run in runs[who]):
        for field in {"records", "distinct", "f2", "kept", "groups"} & answer.keys():
            found = answer[field]
            if isinstance(found, dict):
                agrees = found["low"] <= exact[field] <= found["high"]
            else:
                agrees = found == exact[field]
            if not agrees:
                raise SystemExit(f"on {race}, {name} has {field} {found}, not {exact[field]}")
        kept = answer.get("kept_approximately")
        if kept is not None and not _is_near(kept, exact):
            raise SystemExit(f"on {race}, {name} kept {kept}, far from {exact['kept']}")


def _is_near(kept: int, exact: Mapping[str, int]) -> bool:
    return abs(kept - exact["kept"]) <= _BLOOM_TOLERANCE * (exact["records"] - exact["kept"])


def markdown(race: str, runs: Runs) -> str:
    exact = runs["freqbeam"][0].answer
    heading = f"### {race}: {exact['records']:,} records"
    heading += f", {exact['distinct']:,} distinct" if "distinct" in exact else ""
    header = ["", "runs", "wall s", "CPU s", "peak MB", "moved MB", "time over DuckDB's"]
    errors = [
        f"\n{name} kept {kept:,} records, and the exact answer is {exact['kept']:,}.\n"
        for name in runs
        if (kept := runs[name][0].answer.get("kept_approximately")) is not None
    ]
    rows = (_row(race, name, runs) for name in runs)
    return f"{heading}\n\n{table(header, rows)}\n{''.join(errors)}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def moved_bytes(answer: Mapping[str, int]) -> int:
    return answer["shuffle_bytes"] + answer.get("broadcast_bytes", 0)


def _row(race: str, name: str, runs: Runs) -> list[str]:
    run = Measurement.median(runs[name])
    if "failure" in run.answer:
        return [name, "1", run.answer["failure"], *[""] * 4]
    cost = [str(len(runs[name])), f"{run.wall:.1f}", f"{run.cpu:.1f}", f"{run.memory / 1e6:,.0f}"]
    moved = f"{moved_bytes(run.answer) / 1e6:,.1f}" if "shuffle_bytes" in run.answer else ""
    is_bytes_only = run.answer.keys() == {"shuffle_bytes"}
    return [name, *([""] * 4 if is_bytes_only else cost), moved, _ratio(race, name, runs)]


def _ratio(race: str, name: str, runs: Runs) -> str:
    repeated = (c for c in RACES[race].contenders if not c.is_peer and not c.once)
    peer = next((contender.beside for contender in repeated if contender.name == name), None)
    if peer not in runs:
        return ""
    return time_ratio(runs[name], runs[peer])


def time_ratio(ours: Sequence[Measurement], theirs: Sequence[Measurement]) -> str:
    """Of the medians, and then the least and the most of any one turn."""
    turns = [one.wall / other.wall for one, other in zip(ours, theirs, strict=True)]
    ratio = Measurement.median(ours).wall / Measurement.median(theirs).wall
    if len(turns) == 1:
        return f"{ratio:.2f}"
    return f"{ratio:.2f} ({min(turns):.2f} to {max(turns):.2f})"
