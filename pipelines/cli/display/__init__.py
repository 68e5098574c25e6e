"""What only the command line shows. Descriptions of outcomes are in `pipelines.display`.

Read `terminal.py` first, which does the printing. `flag_names.py` spells options as flags.
"""
