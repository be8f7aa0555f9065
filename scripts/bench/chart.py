"""A bar chart of CPU per query, as SVG."""

from statistics import median

WIDTH, LEFT, BAR = 760, 150, 15
LONGEST = 50  # the microseconds at which a bar is cut


def bar_chart(rows: dict[str, dict[str, list[float]]]) -> str:
    parts, y = [_text(12, 22, "CPU per query, in microseconds (less is better)", 'font-size="15"')], 30
    for workload, servers in rows.items():
        y += 24
        parts.append(_text(12, y - 5, workload, 'font-weight="bold"'))
        for server, rounds in servers.items():
            value = median(rounds)
            length = round(min(value, LONGEST) / LONGEST * (WIDTH - LEFT - 100))
            colour = "#1565c0" if server == "hdns" else "#90b8e4" if server.startswith("hdns") else "#9e9e9e"
            parts += [
                _text(LEFT - 8, y + 11, server, 'text-anchor="end"'),
                f'<rect x="{LEFT}" y="{y}" width="{length}" height="{BAR - 2}" fill="{colour}"/>',
                _text(LEFT + length + 6, y + 11, f"{value:.1f}" + " (bar cut)" * (value > LONGEST)),
            ]
            y += BAR
    size = f'width="{WIDTH}" height="{y + 12}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])


def _text(x: int, y: int, text: str, style: str = "") -> str:
    return f'<text x="{x}" y="{y}" {style}>{text}</text>'
