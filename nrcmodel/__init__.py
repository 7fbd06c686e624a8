"""Nonconvex penalties in CVXPY, with a certificate of convexity and a global minimiser."""

from nrcmodel.atoms.enhancement import enhance
from nrcmodel.atoms.extrapolation import extrapolate
from nrcmodel.atoms.general import ligme, psdc, strongly_convex
from nrcmodel.atoms.named import binary_image, capped_l1, gmc, group_gmc, nuclear, ssr
from nrcmodel.atoms.operators import apply, convolve, fft
from nrcmodel.atoms.smoothing import Smoothing
from nrcmodel.atoms.variation import tv
from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.errors import ConvexityError, ModelError, NRCError, NRCWarning, SolveError
from nrcmodel.moved import keep_importable as _keep_importable
from nrcmodel.problem import Problem
from nrcmodel.results import Iteration, Result
from nrcmodel.tuning.outcome import Tuning
from nrcmodel.tuning.path import Path

_keep_importable()

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "ConvexityError",
    "Iteration",
    "ModelError",
    "NRCError",
    "NRCWarning",
    "Path",
    "Problem",
    "Result",
    "Smoothing",
    "SolveError",
    "Tuning",
    "apply",
    "binary_image",
    "capped_l1",
    "convolve",
    "enhance",
    "extrapolate",
    "fft",
    "gmc",
    "group_gmc",
    "ligme",
    "nuclear",
    "psdc",
    "ssr",
    "strongly_convex",
    "tv",
]
