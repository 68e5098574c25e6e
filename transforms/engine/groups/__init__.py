"""The rows of `count --by`: each group's figures, or its most frequent keys. Read `steps` first.

The passes count *pairs* of a group and a key, and a pair's first record knows the pair's total.
`sums` adds those totals up for each group, and `candidates` picks the pairs that may be among a
group's most frequent. Only a block's sums and candidates are shuffled. `rows` gives them columns.
"""
