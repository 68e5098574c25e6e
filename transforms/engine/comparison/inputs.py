"""The inputs of a comparison, either of which may be an earlier result."""

import dataclasses

from freqbeam.dataio.discovery.listing import Listing
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.common.rows import count_column
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.opening import open_compared


def open_sides(a: Files, b: Files) -> list[FileSource]:
    return open_compared([weighted_if_results(a), weighted_if_results(b)])


def weighted_if_results(files: Files) -> Files:
    """The input, weighted by its counts if it is nothing but results of `count`.

    The two sides share their options, so a weight or a format is taken to be for the other side.
    """
    by_path = [contents.results_to_read for contents in Listing(files.paths).inputs.values()]
    results = [result for read in by_path for result in read]
    if not all(by_path) or any(one.holds_records or not one.key_columns for one in results):
        return files
    columns = results[0].key_columns
    counts = count_column(columns)
    weighs_by_key = files.weight not in (None, "count") and matching(files.weight, columns)
    if weighs_by_key or matching(counts, files.key):  # the rows themselves are asked for
        return files
    return dataclasses.replace(files, weight=counts, format=None)
