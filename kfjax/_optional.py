"""Says which extra to install when an optional library is missing."""

import importlib.util

_EXTRAS = {
    "plot": ("matplotlib",),
    "tables": ("narwhals", "dateutil"),
    "holidays": ("holidays",),
    "numpyro": ("numpyro",),
    "excel": ("openpyxl",),
    "files": ("pyarrow", "dateutil", "charset_normalizer", "filelock", "platformdirs"),
}
_PACKAGES = {"dateutil": "python-dateutil", "charset_normalizer": "charset-normalizer"}


def require(extra: str, feature: str) -> None:
    """Raise ImportError unless every library of the extra is there."""
    if missing := [_PACKAGES.get(name, name) for name in _EXTRAS[extra] if not _is_installed(name)]:
        raise ImportError(
            f"{feature} needs {', '.join(missing)}. Install kfjax with its {extra!r} extra: in a "
            f'clone, pip install ".[{extra}]".'
        )


def _is_installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False
