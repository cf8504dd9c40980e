"""Sizes past which input is refused at once. docs/reference.md lists them."""

from .errors import InputError

DATA_BYTES = 200_000_000
UNPACKED_WORKBOOK_BYTES = 1_000_000_000
TABLE_CELLS = 30_000_000
MODEL_BYTES = 2_000_000
GROUP_COPIES = 10_000
FIT_BYTES = 500_000_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 60
WEIGHTS = 50_000
DENSE_UNKNOWNS = 6_000
GRID_STEPS = 2_000_000
CONTROL_INTERVALS = 5_000


def check(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, past the limit of {limit:,}. {remedy}")
