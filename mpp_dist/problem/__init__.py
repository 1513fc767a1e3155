"""What is optimised: variables, objectives and constraints."""

from mpp_dist.problem.constraints import Constraint
from mpp_dist.problem.problem import Problem
from mpp_dist.problem.scoring import Array
from mpp_dist.problem.variables import Choice, Integer, Real, Variable

__all__ = ["Array", "Choice", "Constraint", "Integer", "Problem", "Real", "Variable"]
