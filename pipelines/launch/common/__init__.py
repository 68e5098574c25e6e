"""What the engines have in common.

Read `engine` first, which is the interface of an engine on this machine. `failures` brings a
worker's error back to the launcher.
"""
