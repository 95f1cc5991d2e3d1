"""Simulating a book."""

from rollcast.api.arguments import checked
from rollcast.data import simulator

simulate = checked(simulator.simulate)
