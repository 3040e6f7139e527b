"""Decoders without I/O: bytes in, Chunks and replies out."""
