"""The most that the readers accept. The docs state each of these."""

from ..errors import InputError

MIB = 2**20

# Each size holds for a file as it is stored, and again for what it unpacks to.
NETWORK_BYTES = 1024 * MIB
PARSED_BYTES = 64 * MIB  # GML and GEXF, which NetworkX holds in many times that much memory
TABLE_BYTES = 64 * MIB
SCENARIO_BYTES = 4 * MIB

LINES = 50_000_000
LINE_LENGTH = MIB
MATRIX_NODES = 10_000_000
XML_DEPTH = 100
COLUMNS = 1000
CELLS = 5_000_000
CLASSES = 20_000
DEGREE = 10_000_000
GRID_SIZES = {"crowd": 100, "households": 5000}  # each gives about 10,000 states
STEPS = 200
NEW_NAMES = 100
EXPRESSION_LENGTH = 2000
EXPRESSION_DEPTH = 100


def check_limit(what: str, amount: int, limit: int, remedy: str = "") -> None:
    if amount > limit:
        advice = f"; {remedy}" if remedy else ""
        raise InputError(f"{amount:,} {what} are more than the limit of {limit:,}{advice}")
