"""The chain itself: its markings, its generator and what they say about the net."""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array

from petrijax.errors import AnalysisError, ModelError, is_traced, listing
from petrijax.exact import distributions, reachability
from petrijax.exact.ctmc import CTMC
from petrijax.exact.faults import INVALID_LAW, TIMELESS, refuse
from petrijax.exact.linear import censor
from petrijax.exact.process import MarkingProcess
from petrijax.exact.solving import process_of, without_measures
from petrijax.model import Net, State, check_kinds
from petrijax.support.tables import Table


class Chain:
    """A net's Markov chain, in NumPy and SciPy arrays. Each part is computed when first read.

    Vectors and matrices run over the tangible markings, in the order of `markings`. Bounds,
    liveness and reversibility take in the vanishing ones too.
    """

    def __init__(self, process: MarkingProcess) -> None:
        self._process, self._graph, self._names = process, process.graph, process.net.names

    @property
    def states(self) -> int:
        """The number of tangible markings."""
        return int(self._process.counted.sum())

    @property
    def vanishing(self) -> int:
        """The number of markings in which no time passes."""
        return len(self._process.counted) - self.states

    @cached_property
    def markings(self) -> Int[np.ndarray, "states places"]:
        return self._graph.markings.T[self._process.counted].astype(np.int64)

    @cached_property
    def bounds(self) -> dict[str, int]:
        """The most tokens that each place ever holds."""
        most = self._graph.markings.max(axis=1).tolist()
        return dict(zip(self._names.places, most, strict=True))

    @cached_property
    def deadlocks(self) -> Int[np.ndarray, "deadlocks places"]:
        """The markings in which no transition is enabled."""
        return self._graph.markings.T[self._process.values(State.deadlock)].astype(np.int64)

    @cached_property
    def not_live(self) -> tuple[str, ...]:
        """The transitions that, from some reachable marking, can never fire again."""
        label, names = self._classes[self._graph.source], self._names.transitions
        pairs = np.unique(
            (label.astype(np.int64) * len(names) + self._graph.transition)[label >= 0]
        )
        homes = np.bincount(pairs % max(len(names), 1), minlength=len(names))
        count = len(np.unique(self._classes[self._classes >= 0]))
        return tuple(name for name, found in zip(names, homes, strict=True) if found < count)

    @property
    def live(self) -> bool:
        """Whether every transition can always fire again."""
        return not self.not_live

    @property
    def reversible(self) -> bool:
        """Whether the initial marking can be reached from every other."""
        return bool(self._classes[0] >= 0)

    @cached_property
    def generator(self) -> csr_array:
        """Q, whose entry (i, j) is the rate from marking i to j, and whose rows sum to zero."""
        for index in self._process.net.wiring.delayed:
            name = self._names.transitions[index]
            raise AnalysisError(f"transition {name!r} has a delay, so the net has no generator")
        rates = censor(self._ctmc.matrix, self._ctmc.timed)
        return csr_array(rates - diags_array(rates.sum(axis=1)))

    @cached_property
    def initial(self) -> Float[np.ndarray, " states"]:
        """The distribution at time 0."""
        return np.asarray(distributions.initial(self._ctmc)[self._ctmc.timed])

    @cached_property
    def probabilities(self) -> Float[np.ndarray, " states"]:
        """The long-run probability of each marking."""
        timed = self._ctmc.timed
        return np.asarray(self._process.long_run()[0, timed])

    @cached_property
    def sojourn(self) -> Float[np.ndarray, " states"]:
        """The mean time until each marking gives way to another; infinite if it never does."""
        with np.errstate(divide="ignore"):
            return 1 / np.abs(self.generator.diagonal())

    def table(self) -> Table:
        """The markings as a table.

        Returns:
            A row for each marking, with its long-run probability and, unless the net has delays,
            its mean sojourn time.

        Example:
            >>> list(pj.exact.chain(pj.example("redundancy")).table().columns)
            ['up', 'down', 'probability', 'sojourn']
        """
        columns = {"probability": self.probabilities.tolist()}
        if not self._process.net.wiring.delayed:
            columns["sojourn"] = self.sojourn.tolist()
        figures = zip(self.markings.tolist(), *columns.values(), strict=True)
        rows = [[*tokens, *others] for tokens, *others in figures]
        return Table("Markings", [*self._names.places, *columns], rows)

    def __repr__(self) -> str:
        live = "live" if self.live else f"not live ({listing(self.not_live, 4)})"
        reversible = "reversible" if self.reversible else "not reversible"
        return (
            f"Chain({self.states:,} tangible and {self.vanishing:,} vanishing markings, "
            f"{len(self.deadlocks):,} deadlocks, {live}, {reversible})"
        )

    @cached_property
    def _classes(self) -> Int[np.ndarray, " markings"]:
        return self._process.ctmc.closed_classes()

    @property
    def _ctmc(self) -> CTMC:
        """The chain, which a net trapped among immediate transitions lacks, unlike its graph."""
        return refuse(self._process.ctmc, self._process.faults, True)


def chain(net: Net, *, max_states: int | None = None) -> Chain:
    """The reachability graph and Markov chain of a net whose values are concrete.

    A transition whose rate is zero never fires.

    Args:
        net: a bounded net with no fluid places.
        max_states: the most markings to explore, as in `steady`.

    Returns:
        The markings and the generator, with bounds, deadlocks, liveness and reversibility.

    Example:
        >>> pj.exact.chain(pj.example("redundancy", n=2))
        Chain(3 tangible and 0 vanishing markings, 0 deadlocks, live, reversible)
    """
    if is_traced(net):
        raise ModelError(
            "pj.exact.chain cannot be traced by jit, vmap or grad; "
            "pj.exact.steady(net).probabilities can"
        )
    compiled = without_measures(net.compile().on_host())
    check_kinds(compiled.wiring, ("rate", "hazard", "weight", "delay", "variable arcs"), "a chain")
    found = reachability.reachable_graph(compiled, reachability.limit_for(compiled, max_states))
    process = process_of(compiled, found)
    # Any other fault cuts the search short, so that even the graph would mislead.
    faults = [each for each in process.faults if each.cause not in (INVALID_LAW, TIMELESS)]
    return refuse(Chain(process), faults, True)
