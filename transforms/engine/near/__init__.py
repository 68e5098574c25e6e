"""The search for near-duplicates, which rides on the three reads of an exact `dedup`.

    pass 1    blocks ─bands─▶ partitions ─links─▶ each block's candidates       `finding.py`
                                                     │ requests      │
    pass 2    blocks that hold an earlier record ◀───┘               │          `sketching.py`
                 │ sketches                                          │
    re-read   blocks check their own records ◀───────────────────────┘          `checking.py`
                 └─▶ the blocks of the matches add up their families            `families.py`

A sketch goes to the records that are checked against it, and never the other way. So no worker
gathers the sketches of a large family. `algorithms/near/` has the method. Read `search.py` first.
"""
