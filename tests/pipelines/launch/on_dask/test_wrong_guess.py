"""A split of CSV that wrongly guesses where it begins is read again, on a cluster too."""

import collections

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from read_support import write_rows_in_a_field

from freqbeam.pipelines import DaskClusterRunner
from freqbeam.transforms import ExactHistogram, Files


def test_a_histogram_is_right_after_a_wrong_guess(client, tmp_path):
    counts = collections.Counter(write_rows_in_a_field(tmp_path / "in.csv"))
    files = Files(tmp_path / "in.csv", key="k", block_size=100_000)
    with beam.Pipeline(DaskClusterRunner(client, parallelism=4), PipelineOptions([])) as pipeline:
        histogram = pipeline | ExactHistogram.FromFiles(files, elements="rows")
        assert_that(histogram.rows | beam.Map(tuple), equal_to(counts.items()))
