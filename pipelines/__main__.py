"""`python -m freqbeam.pipelines` is the `freqbeam` command."""

from freqbeam.pipelines.cli import run

run()
