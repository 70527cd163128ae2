"""The coded scheme's own part."""
