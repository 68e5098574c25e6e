"""One reader for each input format, behind the interface in `reader`.

The modules with kernels load LLVM, so they are imported only when records are first read.
"""
