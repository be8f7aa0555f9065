"""Collecting the rounds' figures, and printing their medians."""

from collections import defaultdict
from statistics import median


class Results:
    def __init__(self) -> None:
        # figure -> row -> column -> a value for each round
        self.figures: dict[str, dict[str, dict[str, list[float]]]] = defaultdict(
            lambda: defaultdict(lambda: defaultdict(list))
        )
        self.ratios: list[tuple[str, list[float]]] = []

    def add(self, row: str, column: str, figures: dict[str, float]) -> None:
        for figure, value in figures.items():
            self.figures[figure][row][column].append(value)

    def compare(self, figure: str, ours: tuple[str, str], theirs: tuple[str, str]) -> None:
        """The ratio within each round, which cancels much of a noisy machine's drift."""
        one, other = (self.figures[figure].get(row, {}).get(column) for row, column in (ours, theirs))
        if one and other:
            title = f"{figure.partition(',')[0]}: {' '.join(ours)} / {' '.join(theirs)}"
            self.ratios.append((title, [a / b for a, b in zip(one, other, strict=True)]))

    def markdown(self) -> str:
        tables = []
        for figure, rows in self.figures.items():
            columns = list(dict.fromkeys(column for row in rows.values() for column in row))
            body = [
                [name, *(_number(median(row[one])) if one in row else "" for one in columns)]
                for name, row in rows.items()
            ]
            tables.append(_table([figure, *columns], body))
        body = [
            [title, f"{median(each):.2f}", f"{min(each):.2f} to {max(each):.2f}"]
            for title, each in self.ratios
        ]
        return "\n".join([*tables, _table(["ratio", "median", "range"], body) if body else ""])


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def _table(head: list[str], body: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] + ["--:"] * (len(head) - 1), *body))
