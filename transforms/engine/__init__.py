"""The exact engine as Beam stages, which every public transform and every job is built from.

`passes/` counts: it takes block sources to a table, and to the replies that tell each block about
its keys. `outputs/` reads the blocks again with those replies, and makes rows and records. On those
two, `groups/` builds `count --by`, `comparison/` builds `compare --exact`, and `selection/` builds
`dedup` and `filter`, with `matches/` and `near/`. `audit/` carries what workers find out, and
proves that nothing was lost. The modules beside this one are helpers for Beam itself.

Read `passes/counting.py` first.
"""
