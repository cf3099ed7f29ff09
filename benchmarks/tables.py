"""Markdown table output for benchmark results."""

from collections.abc import Iterable


def print_row(name: str, cells: Iterable[object], digits: int = 3) -> None:
    """Print one table row, with `digits` decimals for floats."""
    texts = (f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join([name, *texts]) + " |", flush=True)


def print_header(*titles: str) -> None:
    print("\n| " + " | ".join(titles) + " |\n|" + "---|" * len(titles))
