"""Reads the text "auto", with any seasons that it names."""

import dataclasses
import re


@dataclasses.dataclass(frozen=True)
class Auto:
    """The seasons, in steps, if the user gave them."""

    periods: tuple[float, ...] | None = None

    @classmethod
    def parse(cls, text: str) -> "Auto | None":
        """From "auto" or, say, "auto(7, 365.25)"; None for any other text."""
        if not (found := re.fullmatch(r"auto(?:\(([\d.,]*)\))?", "".join(text.lower().split()))):
            return None
        try:
            periods = sorted({float(x) for x in (found[1] or "").split(",") if x})
        except ValueError:
            raise ValueError(f'Cannot read the model {text!r}. Write, say, "auto(12)".') from None
        return cls(tuple(x for x in periods if x >= 2) if periods else None)
