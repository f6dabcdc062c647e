"""Read the HTML that a notebook shows."""

from xml.etree import ElementTree


def parsed(markup):
    """This fails unless every tag is closed."""
    return ElementTree.fromstring(f"<all>{markup}</all>")


def rows(markup):
    return [["".join(cell.itertext()) for cell in row] for row in parsed(markup).iter("tr")]
