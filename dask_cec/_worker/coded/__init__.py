"""What a worker does only for a coded matrix."""
