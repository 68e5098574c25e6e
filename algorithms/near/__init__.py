"""Near-duplicates: records whose sets of n-grams have a high Jaccard index.

Read `settings.py` first, for the method and its chances. A record's `ngram_sets` give it a few
`bands`. Its `candidates` are the first record of each of those, and `sketches` check each one.
"""
