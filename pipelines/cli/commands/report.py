"""Write a result, or the trend of a folder of nightly results, as one self-contained HTML page."""

import argparse
import os

from freqbeam.algorithms.errors import OutputError
from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.dataio import storage
from freqbeam.pipelines.cli.report.document import GENERATOR, document

EXAMPLES = [
    "freqbeam report counts",
    "freqbeam report daily/2026-03-01 --output monday.html",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result, or a folder above nightly ones")
    parser.add_argument("--output", metavar="FILE", help="default: DIR/report.html")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is no report")


def run(args: argparse.Namespace) -> None:
    from freqbeam.pipelines.cli.report.contents import sections_of

    folder = storage.absolute(args.folder)
    page = document(os.path.basename(folder.rstrip("/")), list(sections_of(folder)))
    path = args.output or storage.join(args.folder, "report.html")
    if storage.exists(path) and not args.overwrite and not _is_report(path):
        raise OutputError(f"{path} exists and is not a report: --overwrite replaces it")
    storage.replace_bytes(path, page.encode())
    print(harmless(path))


def _is_report(path: str) -> bool:
    with storage.open_read(path) as file:
        return GENERATOR.encode() in file.read(1024)
