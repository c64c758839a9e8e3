"""Classical optimizers for JAX: pure, jit-compilable and differentiable."""

from jmize import linesearch, plot, r
from jmize.analysis.covariance import covariance, hessian
from jmize.analysis.profile import profile
from jmize.analysis.propagate import propagate
from jmize.analysis.sparsity import sparsity
from jmize.analysis.summary import Summary, summary
from jmize.checkpoints.states import load_state, save_state
from jmize.constrained.augmented_lagrangian import AugmentedLagrangian
from jmize.constrained.interior_point import InteriorPoint
from jmize.equations.fixed_point import fixed_point
from jmize.equations.root import root
from jmize.fitting.curve_fit import curve_fit
from jmize.fitting.fit import Fit
from jmize.inputs.host import from_numpy
from jmize.interop.optax import to_optax
from jmize.interop.scipy import scipy_method
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.bold_driver import BoldDriver
from jmize.linesearch.constant import Constant
from jmize.linesearch.first_trial import FirstTrial
from jmize.linesearch.hager_zhang import HagerZhang
from jmize.linesearch.more_thuente import MoreThuente
from jmize.linesearch.parabolic import Parabolic
from jmize.linesearch.rasmussen import Rasmussen
from jmize.linesearch.schmidt import Schmidt
from jmize.linesearch.wolfe import WolfeSearch
from jmize.loop.progress import Progress
from jmize.loop.state import Result, State
from jmize.methods.bfgs import BFGS
from jmize.methods.brent import Brent
from jmize.methods.cg import CG
from jmize.methods.dbd import DBD
from jmize.methods.descent import Descent
from jmize.methods.dfp import DFP
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.levenberg_marquardt import LevenbergMarquardt
from jmize.methods.marquardt import Marquardt
from jmize.methods.momentum import NAG, Momentum
from jmize.methods.nelder_mead import NelderMead
from jmize.methods.newton import Newton
from jmize.methods.newton_cg import NewtonCG
from jmize.methods.quasi_newton import QuasiNewton
from jmize.methods.rcgmin import Rcgmin
from jmize.methods.rnewton import RNewton
from jmize.methods.rtnmin import Rtnmin
from jmize.methods.rvmmin import Rvmmin
from jmize.methods.sann import SANN
from jmize.methods.schedules import NesterovSchedule, Ramp, Switch
from jmize.methods.sr1 import SR1
from jmize.methods.ss_broyden import SSBroyden
from jmize.methods.steepest import SD
from jmize.methods.tn import TN
from jmize.problem.squares import squares
from jmize.r.mize.gradient import check_mize_gradient
from jmize.r.mize.steps import (
    check_mize_convergence,
    make_mize,
    mize_init,
    mize_step,
    mize_step_summary,
)
from jmize.r.mize.whole import mize
from jmize.r.optim.front import optim, optim_hess
from jmize.r.optimx.checks import bmchk, fnchk, grchk, hesschk, scalechk
from jmize.r.optimx.kktchk import kktchk
from jmize.r.optimx.opm import opm
from jmize.r.optimx.optimr import optimr
from jmize.r.rnewton import rnewton
from jmize.routes.fused.mapping import vmap
from jmize.solve.batch import minimize_batch
from jmize.solve.optimizer import Optimizer, minimize
from jmize.stopping.status import Status

__all__ = [
    "BFGS",
    "CG",
    "DBD",
    "DFP",
    "LBFGS",
    "LBFGSB",
    "NAG",
    "SANN",
    "SD",
    "SR1",
    "TN",
    "AugmentedLagrangian",
    "Backtracking",
    "BoldDriver",
    "Brent",
    "Constant",
    "Descent",
    "FirstTrial",
    "Fit",
    "HagerZhang",
    "InteriorPoint",
    "LevenbergMarquardt",
    "Marquardt",
    "Momentum",
    "MoreThuente",
    "NelderMead",
    "NesterovSchedule",
    "Newton",
    "NewtonCG",
    "Optimizer",
    "Parabolic",
    "Progress",
    "QuasiNewton",
    "RNewton",
    "Ramp",
    "Rasmussen",
    "Rcgmin",
    "Result",
    "Rtnmin",
    "Rvmmin",
    "SSBroyden",
    "Schmidt",
    "State",
    "Status",
    "Summary",
    "Switch",
    "WolfeSearch",
    "bmchk",
    "check_mize_convergence",
    "check_mize_gradient",
    "covariance",
    "curve_fit",
    "fixed_point",
    "fnchk",
    "from_numpy",
    "grchk",
    "hesschk",
    "hessian",
    "kktchk",
    "linesearch",
    "load_state",
    "make_mize",
    "minimize",
    "minimize_batch",
    "mize",
    "mize_init",
    "mize_step",
    "mize_step_summary",
    "opm",
    "optim",
    "optim_hess",
    "optimr",
    "plot",
    "profile",
    "propagate",
    "r",
    "rnewton",
    "root",
    "save_state",
    "scalechk",
    "scipy_method",
    "sparsity",
    "squares",
    "summary",
    "to_optax",
    "vmap",
]
