"""Lines of text, and what CSV and JSON share with them.

Start with `lines.py`. Its reader undoes compression and encoding (`content.py`), slides a window
over the result (`window.py`), and has a compiled scanner note the *span* of each value: where it
starts and ends (`spans.py`). `paragraphs.py` reads plain text by the paragraph, and
`row_writer.py` writes rows as CSV or JSON Lines.

A module with kernels loads LLVM, which is slow, so the readers import those only when they scan.
"""
