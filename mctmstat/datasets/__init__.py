"""Real tables that ship with the package, and the simulation processes of the coreset paper."""

from mctmstat.datasets.processes import PROCESSES, simulate
from mctmstat.datasets.shipped import flights, nhanes, penguins

__all__ = ["PROCESSES", "flights", "nhanes", "penguins", "simulate"]
