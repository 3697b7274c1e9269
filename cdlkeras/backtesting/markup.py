"""Builds HTML and SVG as a tree, in which any text stays text."""

from xml.etree.ElementTree import Element, tostring


def tag(name: str, /, *children: Element | str, **attributes: str | float) -> Element:
    """Make an element. In an attribute's name, "_" stands for "-", and a last one for nothing."""
    element = Element(name)
    for key, value in attributes.items():
        text = value if isinstance(value, str) else f"{value:.1f}"
        element.set(key.rstrip("_").replace("_", "-"), text)
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def document(root: Element) -> str:
    """Write a whole page."""
    return "<!DOCTYPE html>\n" + tostring(root, encoding="unicode", method="html")
