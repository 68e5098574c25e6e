"""Runs the pipeline of a command on this machine's cores, as `--runner cores` and by default.

Read `schedule` first, which runs the stages in turn. Each worker runs one of a stage's `bundles`,
and takes piece after piece of its input until none is left. The workers are `processes` where
`engine` can fork them, and `threads` elsewhere. They hand each other chunks through the temporary
files of `spill`. The package `stages` defines stage, piece, bundle and chunk.
"""
