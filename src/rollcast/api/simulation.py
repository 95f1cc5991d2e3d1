"""Simulating a book."""

from rollcast import simulator
from rollcast.api.arguments import checked

simulate = checked(simulator.simulate)
