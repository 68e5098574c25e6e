"""What the engines share. `engine` is the interface of a local one, and `failures` brings a
worker's error back to the launcher.
"""
