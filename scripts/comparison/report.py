"""The results as a Markdown table, as JSON and as a chart."""

import json
from dataclasses import asdict
from html import escape
from statistics import median

from .machine import MIB
from .measure import Result


def middle(samples: list[float]) -> str:
    return f"{median(samples):.2f}" if samples else ""


def cells(result: Result) -> dict[str, str]:
    ratio, target = result.ratio, result.target
    sizes = [size for size in (result.limit_bytes, result.cap_bytes) if size]
    over_disk = [median(result.ours) / median(result.disk)] if result.ours and result.disk else []
    never_finished = not result.theirs and (result.kernel_swap_kills or result.kernel_swap_timeouts)
    over = "> " if result.our_timeouts else ""
    met = not over and ratio and target and ratio <= target
    return {
        "Work": result.name,
        "Limit / cap, MiB": " / ".join(f"{size / MIB:.0f}" for size in sizes),
        "Against": result.baseline,
        "Unit": result.unit,
        "Baseline": "never" if never_finished else middle(result.theirs),
        "Baseline's kills": str(result.kernel_swap_kills or ""),
        "pagecap": over + middle(result.ours),
        "Ratio": f"{over}{ratio:.2f}" if ratio else "",
        "Target": f"{target} {'met' if met else 'missed'}" if ratio and target else "",
        "Disk alone": middle(result.disk),
        "pagecap / disk": middle(over_disk),
        "Baseline CPU, s": middle(result.their_cpu),
        "pagecap CPU, s": middle(result.our_cpu),
        "pagecap wrote, MiB": middle(result.our_written_mib),
    }


def markdown(results: list[Result], setting: dict[str, str]) -> str:
    header = list(cells(Result("")))
    table = [header, ["---"] * len(header), *(list(cells(result).values()) for result in results)]
    lines = [f"| {' | '.join(row)} |" for row in table]
    lines += ["", "Medians. A pattern's time leaves out its fill; CPU time includes it."]
    lines += ["A run that the kernel killed is repeated. One of ours that timed out counts as the limit.", ""]
    return "\n".join(lines + [f"- {name}: {value}" for name, value in setting.items()]) + "\n"


def as_json(results: list[Result], setting: dict[str, str], failures: dict[str, str]) -> str:
    measured = [asdict(result) | {"ratio": result.ratio} for result in results]
    return json.dumps({"setting": setting, "rows": measured, "failures": failures}, indent=2) + "\n"


def svg(results: list[Result]) -> str:
    """A bar for each ratio to kernel swap."""
    bars = [(r.name, r.ratio) for r in results if r.ratio and r.baseline == "kernel swap"]
    left, top, pitch, span = 190, 56, 24, 460
    unit = span / max([1.3, *(ratio for _, ratio in bars)])
    width, bottom = left + span + 70, top + pitch * len(bars)

    def text(x: float, y: float, anchor: str, words: str) -> str:
        return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {bottom + 16}"'
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        text(width / 2, 20, "middle", "pagecap's time over kernel swap's"),
        text(left + unit, top - 10, "middle", "kernel swap"),
    ]
    for index, (name, ratio) in enumerate(bars):
        y, colour = top + index * pitch, "#3572b0" if ratio <= 1 else "#d9822b"
        size = f'width="{ratio * unit:.1f}" height="16"'
        parts += [f'<rect x="{left}" y="{y + 4}" {size} fill="{colour}"/>']
        parts += [text(left - 8, y + 17, "end", name), text(width - 16, y + 17, "end", f"{ratio:.2f}")]
    parts += [f'<path d="M{left + unit:.1f} {top - 4}V{bottom}" stroke="#222" stroke-dasharray="3"/>']
    return "\n".join([*parts, "</svg>\n"])
