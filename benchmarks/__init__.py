"""Accuracy, reproductions, speed, load and failover."""
