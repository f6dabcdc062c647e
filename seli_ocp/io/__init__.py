"""Read users' networks, tables of classes and scenario files."""

from .degrees import poisson_degrees, power_law_degrees
from .network import read_network
from .scenario import read_scenario
from .table import read_classes

__all__ = ["poisson_degrees", "power_law_degrees", "read_classes", "read_network", "read_scenario"]
