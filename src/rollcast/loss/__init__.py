"""Exposure, IFRS 9 stages and expected credit loss."""
