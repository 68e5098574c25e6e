"""The proof, before anything is published, that a job's result adds up."""

from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.keys.ranks import mixed_kinds, notes_on_order
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import KeysRead, RankKinds, Run
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.passes.job import Job


def check_first_pass(job: Job, totals: Tally) -> None:
    """Proves pass 1, and stops a job whose input, now that all of it is seen, was read wrongly."""
    check_step(job, totals, 0)
    for number, criterion in enumerate(job.needs.keep.criteria):
        kinds = totals.get(RankKinds, number).examples
        if len(kinds) > 1:
            raise mixed_kinds(criterion.column, kinds)
    progress.tell(input_notes(job, totals))


def check_passes(job: Job, totals: Tally) -> None:
    """Every pass that ran lost nothing, and the table holds as many records as were read."""
    check_first_pass(job, totals)
    for step in range(1, job.output_step):
        is_check = step % 2 == 1
        if is_check or job.counts_again(totals, step // 2):
            check_step(job, totals, step)
    made = totals.get(Receipt, Account.LAYERS_MADE)
    used = totals.get(Receipt, Account.LAYERS_USED)
    match_receipts(made, used, "the partitions' states")
    for grouping in job.groupings:
        counted = totals.get(Statistics, grouping).records
        read = totals.get(KeysRead, grouping).weight
        require(counted, read, "the table's total", "the records read")


def check_step(job: Job, totals: Tally, step: int) -> None:
    """Every split was read once, and all that was sent arrived once."""
    name = "the last read" if step == job.output_step else f"pass {step + 1}"
    check_splits(totals, step, name)
    check_partials(totals, step, name)


def check_partials(totals: Tally, step: int, name: str) -> None:
    """All that a step sent arrived once."""
    sent = totals.get(Receipt, Account.SENT, step)
    received = totals.get(Receipt, Account.RECEIVED, step)
    match_receipts(sent, received, f"the partials of {name}")


def check_splits(totals: Tally, step: int, name: str) -> None:
    """A step read every split once."""
    if not totals.get(Run).id:
        raise AccountingError.because("the input was never listed")
    planned = totals.get(Receipt, Account.SPLITS_PLANNED)
    read = totals.get(Receipt, Account.SPLITS_READ, step)
    match_receipts(planned, read, f"the splits of {name}")


def input_notes(job: Job, totals: Tally) -> list[str]:
    """What the user should be told, now that the whole input has been read."""
    notes = []
    for number, source in enumerate(job.scan.sources):
        read = totals.get(ReadStatistics, number)
        carried = () if number == job.scan.reference else source.carried  # it may lack an id
        notes += read.review([*source.columns, *carried])
    for number, criterion in enumerate(job.needs.keep.criteria):
        notes += notes_on_order(criterion, totals.get(RankKinds, number).examples)
    return notes


def require(found: int, expected: int, what: str, yardstick: str) -> None:
    """Raises AccountingError unless two numbers that were reached in different ways agree."""
    if found != expected:
        raise AccountingError.because(f"{what} is {found:,}, and {yardstick} come to {expected:,}")


def match_receipts(sent: Receipt, received: Receipt, what: str) -> None:
    """Raises AccountingError unless what arrived is what was sent."""
    if sent != received:
        others = " others" if sent.count == received.count else ""
        raise AccountingError.because(
            f"of {what}, {sent.count:,} were sent and {received.count:,}{others} arrived"
        )
