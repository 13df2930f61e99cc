"""Tracing, the tape and its derivatives. Nothing here knows of fitting or of machine code."""
