"""What compiled loops are built from: operations on bits, words and memory, sorting and searching.

Read `compilation.py` first, for `@kernel` and `@helper`, and then `words.py`.
"""
