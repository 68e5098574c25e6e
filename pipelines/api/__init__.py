"""The jobs as Python functions: `freqbeam.count` and the others, and their `Result`.

Each function is in a file of its name, and is a few lines over `calls.py`. Read that first. A
function's keywords are its job's options. `keywords.py` lists their types for type checkers.
"""
