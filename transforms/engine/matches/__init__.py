"""Says, for each dropped record, which record it matched. No key and no text is shuffled for it.

    blocks ─┬─ requests: "who has this id?" ──┬─ by id ──▶ answers ─┐
            ├─ offers: "this record has it" ──┘                     ├─ by block ──▶ matches
            └─ the block's dropped records, and its own answers ────┘

A block asks once for each key, and not at all if it has the key's first record itself. Only the
first record of a key that other blocks have too is offered. So a key that occurs once costs no
bytes, and one that occurs everywhere costs a few for each block. A block that has no
request skips both shuffles.

Read `collecting.py`, the blocks' side, and then `joining.py`. `places.py` says how a record is
named on the way, and `rows.py` what the user gets.
"""
