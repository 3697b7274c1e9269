"""The report's four plots, as SVG."""

from collections.abc import Collection, Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from cdlkeras.backtesting.markup import tag
from cdlkeras.evaluation.verdict import Ratio

_WIDTH = 440
_LABELS = 125  # the room for the names of the rows
_ROW = 24
_HEIGHT = 150  # of a curve
_LONGEST_LABEL = 19
_WIDEST_RATIO = 4  # the axis goes no further, either way


def _figure(caption: str, height: float, *shapes: Element) -> Element:
    svg = tag("svg", *shapes, viewBox=f"0 0 {_WIDTH} {height}", role="img", aria_label=caption)
    return tag("figure", svg, tag("figcaption", caption))


def _text(text: str, x: float, y: float, anchor: str = "start") -> Element:
    return tag("text", text, x=x, y=y, text_anchor=anchor)


def _row_label(name: str, row: int) -> Element:
    half = _LONGEST_LABEL // 2 - 1
    short = name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}"
    return _text(short, _LABELS - 8, _ROW * row + 16, "end")


def bars(caption: str, values: Mapping[str, float], ours: Collection[str]) -> Element:
    """Draw a bar for each system, best first."""
    scale = (_WIDTH - _LABELS - 55) / (max(values.values()) or 1)
    shapes = []
    for row, name in enumerate(sorted(values, key=lambda name: -values[name])):
        length = scale * values[name]
        kind = "ours" if name in ours else "other"
        shapes.append(_row_label(name, row))
        shapes.append(
            tag("rect", x=_LABELS, y=_ROW * row + 4, width=length, height=16, class_=kind)
        )
        shapes.append(_text(f"{values[name]:.4f}", _LABELS + length + 6, _ROW * row + 16))
    return _figure(caption, _ROW * len(values), *shapes)


def intervals(caption: str, ratios: Mapping[str, Ratio]) -> Element:
    """Draw each ratio with its interval, on a logarithmic scale around a line at 1."""
    with np.errstate(divide="ignore"):
        logs = np.log(list(ratios.values()))
    # One group of a few users must not shrink all the others' intervals to dots.
    reaches = np.abs(logs).max(axis=1)
    usual = min(reaches.max(), 3 * np.median(reaches))
    reach = float(np.clip(usual, 0.1, np.log(_WIDEST_RATIO)))
    half = (_WIDTH - _LABELS) / 2 - 22
    middle = (_WIDTH + _LABELS) / 2
    bottom = _ROW * len(ratios)
    shapes = [tag("line", x1=middle, x2=middle, y1=0, y2=bottom, class_="axis")]
    for side in (-1, 0, 1):
        change = f"{np.expm1(side * reach):+.0%}" if side else "level"
        shapes.append(_text(change, middle + side * half, bottom + 14, "middle"))
    for row, (name, ratio) in enumerate(ratios.items()):
        low, estimate, high = middle + half * np.clip(logs[row] / reach, -1, 1)
        y = _ROW * row + 12
        shapes.append(_row_label(name, row))
        shapes.append(tag("line", x1=low, x2=high, y1=y, y2=y, class_=ratio.verdict))
        if abs(logs[row, 1]) <= reach:
            shapes.append(tag("circle", cx=estimate, cy=y, r=3.5, class_=ratio.verdict))
        if logs[row, 0] < -reach:
            shapes.append(_text("◂", middle - half, y + 4, "end"))
        if logs[row, 2] > reach:
            shapes.append(_text("▸", middle + half, y + 4))
    return _figure(caption, bottom + 20, *shapes)


def histogram(
    caption: str, counts: Sequence[int], is_marked: Sequence[bool], ends: Sequence[str]
) -> Element:
    """Draw counts over time, with the names of the two `ends`."""
    width = _WIDTH / len(counts)
    shapes = [_text(f"up to {max(counts):,}", 0, 12), *_ends(*ends)]
    for place, count in enumerate(counts):
        height = (_HEIGHT - 18) * count / max(*counts, 1)
        box = {"x": place * width, "y": _HEIGHT - height, "width": width - 1, "height": height}
        shapes.append(tag("rect", **box, class_="ours" if is_marked[place] else "other"))
    return _figure(caption, _HEIGHT + 20, *shapes)


def rising_curve(caption: str, shares: Sequence[float], ends: Sequence[str]) -> Element:
    """Draw shares that rise from 0 to 1, beside the diagonal."""
    xs = np.linspace(0, _WIDTH, len(shares))
    ys = _HEIGHT - (_HEIGHT - 2) * np.array(shares)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    diagonal = tag("line", x1=0, y1=_HEIGHT, x2=_WIDTH, y2=2, class_="axis")
    return _figure(caption, _HEIGHT + 20, diagonal, tag("polyline", points=points), *_ends(*ends))


def _ends(first: str, last: str) -> list[Element]:
    return [_text(first, 0, _HEIGHT + 15), _text(last, _WIDTH, _HEIGHT + 15, "end")]
