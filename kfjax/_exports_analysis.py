from kfjax import components, plot
from kfjax._analysis.criteria import InformationCriteria, information_criteria
from kfjax._analysis.decomposition import DecomposeResult, ImputeResult, decompose, impute
from kfjax._analysis.diagnostics import DiagnoseResult, diagnose
from kfjax._analysis.disturbances import DisturbanceResult, disturbances
from kfjax._analysis.standard_errors import StandardErrors, standard_errors
from kfjax._analysis.summary import Summary, summarize

__all__ = [
    "DecomposeResult",
    "DiagnoseResult",
    "DisturbanceResult",
    "ImputeResult",
    "InformationCriteria",
    "StandardErrors",
    "Summary",
    "components",
    "decompose",
    "diagnose",
    "disturbances",
    "impute",
    "information_criteria",
    "plot",
    "standard_errors",
    "summarize",
]
