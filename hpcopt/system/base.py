"""The one form of a model, which is all that the methods of stepping see of it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from hpcopt.system.events import EventPrograms
from hpcopt.system.graph import Program


class Sizes(NamedTuple):
    """The numbers of a System's inputs. They are fixed when it is compiled, while its parameters' values are not."""

    states: int
    controls: int
    parameters: int


class System(ABC):
    """A program for each part of a model. Each is built when first needed, since a job rarely needs them all."""

    sizes: Sizes
    is_continuous: bool

    @property
    @abstractmethod
    def start(self) -> Program:
        """The initial state, and then the controls when nothing is done. A value that is not computed is passed on."""

    @property
    @abstractmethod
    def rates(self) -> Program:
        """The rates of change of the states, or the next state, and then the running cost."""

    @property
    @abstractmethod
    def outputs(self) -> Program:
        """The quantities that can be observed besides the states."""

    @property
    @abstractmethod
    def path(self) -> Program:
        """The constraints that hold at every step."""

    @property
    @abstractmethod
    def final(self) -> Program:
        """The cost of the last state, and then the constraints on that state."""

    @property
    @abstractmethod
    def events(self) -> tuple[EventPrograms, ...]:
        """The jumps of the state. Those that are due at one time happen in this order."""
