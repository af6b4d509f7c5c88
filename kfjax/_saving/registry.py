"""The classes that a file may hold, by the names that files use for ever."""

import dataclasses

from kfjax import components
from kfjax._learning.parameters.group import Parameter
from kfjax._learning.result import FitResult
from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Before, Diffuse, Stationary
from kfjax._model.terms import Diagonal, Free, PerStep
from kfjax._sequential.continuous import ContinuousModel
from kfjax._tables.design import Design
from kfjax._tables.result import TableFit

# Any dataclass can be listed. A field added to one later needs a default, which older
# files then get; renaming or removing a field needs a new version of the format.
CLASSES: dict[str, type] = {
    "Before": Before,
    "ContinuousModel": ContinuousModel,
    "Diagonal": Diagonal,
    "Diffuse": Diffuse,
    "FitResult": FitResult,
    "FitResult.Parameter": Parameter,
    "Free": Free,
    "Gaussian": Gaussian,
    "PerStep": PerStep,
    "StateSpaceModel": StateSpaceModel,
    "Stationary": Stationary,
    "tables.Design": Design,
    "tables.TableFit": TableFit,
    **{
        f"components.{name}": getattr(components, name)
        for name in components.__all__
        if name != "Component"
    },
}
NAMES = {kind: name for name, kind in CLASSES.items()}


def stored_fields(kind: type) -> dict[str, dataclasses.Field]:
    """The fields of a class, by their names in a file."""
    return {field.name.lstrip("_"): field for field in dataclasses.fields(kind)}
