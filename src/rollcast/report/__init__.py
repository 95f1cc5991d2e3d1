"""Plots, TensorBoard and the HTML reports."""
