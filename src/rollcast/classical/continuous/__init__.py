"""Continuous-time chains with labels: from a table to rates, intervals and PD curves."""
