"""Runs on workers: the loops that go through a matrix's rows. It knows only arrays."""
