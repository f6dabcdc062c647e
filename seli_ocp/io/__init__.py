"""Read users' networks, tables of classes and scenario files."""

from .classes import Classes
from .degrees import poisson_degrees, power_law_degrees
from .network import Network, read_network
from .scenario import Scenario, read_scenario
from .table import read_classes

__all__ = [
    "Classes",
    "Network",
    "Scenario",
    "poisson_degrees",
    "power_law_degrees",
    "read_classes",
    "read_network",
    "read_scenario",
]
