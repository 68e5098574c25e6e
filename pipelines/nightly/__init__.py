"""The nightly job: its config, its stored days, and how a day compares with those before it."""
