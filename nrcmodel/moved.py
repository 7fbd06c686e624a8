"""The former names of modules. A pickle names the module of each class that it holds."""

from __future__ import annotations

import importlib
import sys

_MOVED = {
    "certify": "convexity.certify",
    "certify.certificate": "convexity.certify.certificate",
    "convexity.certificate": "convexity.certify.certificate",
    "path": "tuning.path",
    "penalties": "atoms",
    "penalties.smoothing": "atoms.smoothing",
    "penalties.value": "atoms.value",
    "reading": "canon",
    "reading.atoms": "canon.atoms",
    "reading.extrapolated": "canon.extrapolated",
    "result": "results",
}


def keep_importable() -> None:
    for former, present in _MOVED.items():
        sys.modules[f"nrcmodel.{former}"] = importlib.import_module(f"nrcmodel.{present}")
