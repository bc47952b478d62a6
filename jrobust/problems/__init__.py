"""Built-in plants, each with a scenario and with filters whose parameters run."""

from ._attitude import attitude
from ._fm import fm
from ._motor import motor
from ._pendulum import pendulum
from ._problem import Problem
from ._robot import robot
from ._second_order import second_order

__all__ = ["Problem", "attitude", "fm", "motor", "pendulum", "robot", "second_order"]
