"""Nonconvex penalties in CVXPY, with a certificate of convexity and a global minimiser."""

from nrcmodel.certify.certificate import Certificate
from nrcmodel.errors import ConvexityError, ModelError, NRCError, NRCWarning, SolveError
from nrcmodel.operators import apply, convolve, fft
from nrcmodel.path import Path
from nrcmodel.penalties.enhancement import enhance
from nrcmodel.penalties.extrapolation import extrapolate
from nrcmodel.penalties.general import ligme, psdc, strongly_convex
from nrcmodel.penalties.named import binary_image, capped_l1, gmc, group_gmc, nuclear, ssr
from nrcmodel.penalties.smoothing import Smoothing
from nrcmodel.penalties.variation import tv
from nrcmodel.problem import Problem
from nrcmodel.result import Iteration, Result
from nrcmodel.tuning.outcome import Tuning

__version__ = "0.2.0"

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
