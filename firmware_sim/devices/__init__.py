"""The firmware of each supported device, without I/O: commands and time in, packets out."""
