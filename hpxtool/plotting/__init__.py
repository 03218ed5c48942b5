"""Plots of maps and images. Only the modules that draw import matplotlib."""
