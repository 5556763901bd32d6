"""Importing what only an optional extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with jaxssm's `{extra}` extra. Install it with "
            f'`pip install {package}`, or with `pip install ".[{extra}]"` in a clone of jaxssm.'
        ) from error
