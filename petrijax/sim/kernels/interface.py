"""What a kernel must supply, so that the one loop and every question can use it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet, Net, State, Wiring
from petrijax.sim.faults import Faults
from petrijax.sim.runtime.philox import Block
from petrijax.support.statistics import Fields

# Replicas lie on the last axis, so that every operation is a vector instruction.
Marking = Int[Array, "places replicas"]
PerTransition = Float[Array, "transitions replicas"]
PerReplica = Float[Array, " replicas"]
Flags = Bool[Array, " replicas"]
Indices = Int[Array, " replicas"]
Replicas = Any  # a kernel's own state of a block: a named tuple with `marking` and `clocks`
Histograms = tuple[tuple[int, int], ...]  # (place index, the tokens from which bins are lumped)
Nudges = tuple[tuple[int, ...], ...]  # groups of parameters, by index


class Draw(NamedTuple):
    """A delay that was drawn, less its shift, and the clock last dropped from the same slot."""

    which: Indices  # among the delays; their number if none was drawn
    length: PerReplica
    dropped: PerReplica  # that clock's length: 0 if there was none, and infinite if none was drawn
    unspent: PerReplica  # the time that remained on it


class Step(NamedTuple):
    """A stay in one marking, and the firing that ends it.

    A transition's intensity times `exposure` is its expected number of firings in the step. In a
    tangible marking `exposure` is `time`; in a vanishing one `time` is 0.
    """

    marking: Marking
    time: PerReplica
    exposure: PerReplica
    fired: PerReplica  # the index of a transition; not finite if none fired
    draw: Draw | None = None  # only for a gradient
    leapt: PerTransition | None = None  # the further firings of a leap, whose midpoint is `marking`


class Stretch(NamedTuple):
    """Many steps, summed up to the last firing, as far as the tally needs them.

    Where the first axis is `values`, a sum is followed by its slope for each of the tally's nudges.
    """

    time: PerReplica
    firings: PerTransition
    log_slopes: Float[Array, "nudges transitions replicas"]  # of the intensities, as they fired
    expected: Any = None  # values × transitions × replicas: the intensities times the exposures
    measures: Any = None  # values × measures × replicas: their integrals over time
    held: Any = None  # the integrals of the tokens beyond their `origin`, and of their squares
    histograms: tuple[Float[Array, "bins replicas"], ...] = ()


class Tally(ABC):
    """What an estimator adds up over the steps."""

    averages: bool  # whether it integrates over time
    histograms: Histograms
    parameters: tuple[int, ...] | None  # those differentiated; None for no gradient at all

    @abstractmethod
    def nudges(self, wiring: Wiring) -> Nudges:
        """The parameters in groups, each of which can be differentiated in one pass."""

    @abstractmethod
    def __call__(self, net: CompiledNet, step: Step) -> Fields:
        """One step's part of the sums."""

    @abstractmethod
    def of_stretch(self, net: CompiledNet, stretch: Stretch) -> Fields:
        """The same sums over many steps."""

    @abstractmethod
    def finish(self, net: CompiledNet, sums: Fields) -> Fields:
        """What is left to do once, outside the loop's native function."""


class Kernel(ABC):
    """A method of simulation. It keys compiled code, so each is a frozen dataclass."""

    longest_chunk: ClassVar = 32  # steps between two looks for the end; more gain no speed
    resolution: ClassVar = 0.0  # a chunk within this share of the time so far let no time pass
    fires_singly: ClassVar = True  # whether each firing is tallied with the marking before it
    method: ClassVar = "direct"  # as results name it; any other is an approximation
    has_thresholds = False  # whether immediate transitions can be enabled by time alone

    def prepare(self, net: CompiledNet) -> CompiledNet:
        """The net as the other methods take it."""
        return net

    def step_size(self, net: CompiledNet) -> int:
        """The most events in one step."""
        return 1

    def events(
        self, before: Replicas, after: Replicas, fired: Float[Array, "chunk replicas"]
    ) -> Indices:
        """The events of a chunk, given what each of its steps fired."""
        return sum((fired < jnp.inf).astype(jnp.int32))  # type: ignore[return-value]

    def refuse_gradients(self, net: Net, parameters: list[str]) -> None:  # noqa: B027
        """Raise if the likelihood ratio would miss a way in which one of them acts."""

    @abstractmethod
    def init(self, net: CompiledNet, marking: Marking) -> Replicas:
        """The replicas at time 0."""

    def resume(self, net: CompiledNet, block: Block, now: Replicas) -> Replicas:
        """The replicas as a run begins. Their marking may have been changed since the last."""
        return now

    @abstractmethod
    def ahead(self, block: Block, steps: Int[Array, " chunk"]) -> Any:
        """Arrays with a row for each step of a chunk, such as its random numbers."""

    @abstractmethod
    def step(
        self, net: CompiledNet, block: Block, now: Replicas, left: Array, row: Any, tally: Tally
    ) -> tuple[Replicas, PerReplica, PerReplica, Fields]:
        """One step within the time `left`: the replicas, time taken, transition fired and tally."""

    @abstractmethod
    def is_running(self, now: Replicas, fired: PerReplica) -> Flags:
        """Which replicas need another step, given what they fired in the last."""

    @abstractmethod
    def allowance(self, net: CompiledNet, max_events: Array) -> tuple[Array, Array | None]:
        """The most steps in a run, and in a row in which no time passes, if that can happen."""

    @abstractmethod
    def suspects(self, net: CompiledNet, block: Block, end: Replicas) -> tuple[State, Flags]:
        """Where the replicas stopped, and which of them an invalid rate may have stopped."""

    def faults(self, net: CompiledNet, end: Replicas, found: Faults, stuck: Faults) -> Faults:
        """The faults that the loop `found`, and any others. `stuck` flags replicas, by kind."""
        return found

    def view(self, net: CompiledNet, now: Replicas) -> CompiledNet:
        """The net in which to read rates and measures at the replicas' marking."""
        return net

    def levels(self, now: Replicas) -> Float[Array, "levels replicas"]:
        return jnp.zeros((0, now.marking.shape[1]))

    def pace(self, net: CompiledNet, now: Replicas) -> PerReplica | None:
        """How often the state changes course other than by firing at a rate, if it can."""
        return None
