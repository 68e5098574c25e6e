"""One module for each subcommand, which imports its heavy dependencies only when it runs.

A module's docstring and its `EXAMPLES` open its help. `add_arguments(parser)` adds its flags, and
`run(args)` does its work and may return an exit status.
"""
