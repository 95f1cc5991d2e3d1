"""Plots, training logs and the HTML reports."""
