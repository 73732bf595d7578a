"""An experiment's rows as Markdown and as CSV."""

import csv


def columns(rows):
    """The keys of numbers and strings, in the order met."""
    keys = (key for row in rows for key, value in row.items() if _is_cell(value))
    return list(dict.fromkeys(keys))


def _is_cell(value):
    return value is None or isinstance(value, str | int | float)


def _shown(value):
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    return "" if value is None else str(value)


def markdown(rows):
    keys = columns(rows)
    lines = [keys, ["---"] * len(keys), *([_shown(row.get(key)) for key in keys] for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def write_csv(rows, path):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns(rows), extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
