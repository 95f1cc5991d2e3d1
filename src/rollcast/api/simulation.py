"""Simulating a book."""

from rollcast.api.arguments import checked
from rollcast.simulator import book

simulate = checked(book.simulate)
