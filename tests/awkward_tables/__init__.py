"""Fits on seeded awkward tables, judged against references in extended precision."""
