"""Devices, precision, memory limits, process groups and compilation."""
