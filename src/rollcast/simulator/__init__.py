"""Simulated loan books whose true probabilities are known. See docs/simulator.md."""

from rollcast.simulator.book import (
    DEFAULT_LOANS,
    Book,
    SimulatedBook,
    live_book,
    loan_batches,
    simulate,
)
from rollcast.simulator.curves import TrueCurves
from rollcast.simulator.economy import TEST_FROM, Economy, simulate_economy
from rollcast.simulator.files import write_book

__all__ = [
    "DEFAULT_LOANS",
    "TEST_FROM",
    "Book",
    "Economy",
    "SimulatedBook",
    "TrueCurves",
    "live_book",
    "loan_batches",
    "simulate",
    "simulate_economy",
    "write_book",
]
