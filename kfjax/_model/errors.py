"""Errors about a term, which can be told again in the words of the model that built it."""

import contextlib
import re
from collections.abc import Callable, Iterator

from jaxtyping import Array


class TermError(ValueError):
    """A mistake in one term of a `StateSpaceModel`.

    Attributes:
        term: Its name.
        retold: The message for whoever did not write the term, with {} for what they did write.
        is_suspect: Whether an array that the term is built from shows the mistake.
        is_about_rows: Whether the mistake is in the number of steps.
    """

    def __init__(
        self,
        message: str,
        term: str = "",
        retold: str = "",
        is_suspect: Callable[[Array], bool] = lambda _: True,
        is_about_rows: bool = False,
    ):
        super().__init__(message)
        self.term, self.retold, self.is_suspect = term, retold, is_suspect
        self.is_about_rows = is_about_rows


def varies_error(name: str, length: int, consequence: str) -> TermError:
    """The error for a per-step term of that length, where the `consequence` follows from it."""
    return TermError(
        f"{name} is a kf.PerStep, {consequence}",
        name,
        f"{{}} varies from step to step, {consequence}",
        lambda x: length in x.shape,
    )


@contextlib.contextmanager
def renamed(**names: str) -> Iterator[None]:
    """Let errors about a stand-in model name the arguments that the caller wrote."""
    try:
        yield
    except (TypeError, ValueError) as error:
        message = str(error)
        for old, new in names.items():
            message = re.sub(rf"\b{old.replace('__', '[.]')}\b", new, message)
        if message == str(error):
            raise
        raise (TypeError if isinstance(error, TypeError) else ValueError)(message) from None
