"""Making users' text safe to draw."""


def printable(text: str) -> str:
    """`text` on one line, without the control characters that fonts and XML refuse."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
