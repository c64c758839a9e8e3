"""Classical optimizers for JAX: pure, jit-compilable and differentiable."""

from jmize.core.host import from_numpy
from jmize.core.status import Status
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.bold_driver import BoldDriver
from jmize.linesearch.constant import Constant
from jmize.linesearch.first_trial import FirstTrial
from jmize.linesearch.hager_zhang import HagerZhang
from jmize.linesearch.more_thuente import MoreThuente
from jmize.linesearch.parabolic import Parabolic
from jmize.linesearch.rasmussen import Rasmussen
from jmize.linesearch.schmidt import Schmidt
from jmize.methods.bfgs import BFGS
from jmize.methods.cg import CG
from jmize.methods.dbd import DBD
from jmize.methods.lbfgs import LBFGS
from jmize.methods.momentum import NAG, Momentum
from jmize.methods.newton import Newton
from jmize.methods.schedules import NesterovSchedule, Ramp, Switch
from jmize.methods.sr1 import SR1
from jmize.methods.steepest import SD
from jmize.methods.tn import TN
from jmize.solve.optimizer import Optimizer, minimize
from jmize.solve.state import Result, State
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.rvmmin import Rvmmin
from jmize.methods.dfp import DFP
from jmize.methods.rcgmin import Rcgmin
from jmize.methods.rtnmin import Rtnmin
from jmize.methods.rnewton import RNewton
from jmize.methods.marquardt import Marquardt
from jmize.methods.nelder_mead import NelderMead
from jmize.methods.sann import SANN
from jmize.methods.brent import Brent
