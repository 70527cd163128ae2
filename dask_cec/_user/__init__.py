"""What users touch: encoding, the matrix handle, the status views and the command line."""
