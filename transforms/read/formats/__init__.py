"""One reader for each input format, behind the interface in `reader`.

Only the `*_scan` modules and `spans` load LLVM, and only when records are first read.
"""
