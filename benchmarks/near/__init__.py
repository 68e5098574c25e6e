"""Near-duplicates in real text: freqbeam beside datatrove, judged by exact Jaccard indexes."""
