"""The machine and the process that a launcher or a worker runs in.

Read `resources` first, which says how many workers fit. `process` tunes the processes that freqbeam
starts, `signals` ends them cleanly, and `versions` compares workers' software with ours.
"""
