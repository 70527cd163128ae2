"""The replicated scheme's own part."""
