"""Loading a ring of 1,000 and of 10,000 transitions in every format, which should be linear."""

import gc
import importlib.util
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import petrijax as pj
from petrijax.model.wiring import lay_out
from petrijax.support.tables import Cell, Table

SIZES = (1_000, 10_000)


def lines(template: str, size: int) -> str:
    """A line for each place `i` of the ring, whose next place is `j`."""
    return "".join(template.format(i=i, j=i % size + 1) + "\n" for i in range(1, size + 1))


def saved(format: str, size: int) -> str:
    transitions = lines('t{i} = {{ arcs = "p{i} -> p{j}", rate = {i} }}', size)
    net = pj.loads(f"[places]\n{lines('p{i} = 1', size)}[transitions]\n{transitions}")
    with tempfile.TemporaryDirectory() as folder:
        pj.save(net, path := Path(folder, "ring"), format=format)
        return path.read_text(encoding="utf-8")


def netdef(size: int) -> str:
    places = lines("p{i} 1 1.0 1.0 1.0 1.0 0", size)
    transitions = lines("t{i} {i} 0 0 1 0 1 1 1 1 1 1 0\n1 {i} 0 0\n1\n1 {j} 0 0\n0", size)
    return f"|0|\n|\nf 0 {size} 0 {size} 0 0 0\n{places}{transitions}"


def pipe(size: int) -> str:
    step = (
        '<place id="p{i}"><initialMarking><value>Default,1</value></initialMarking></place>'
        '<transition id="t{i}"><rate><value>{i}</value></rate><timed><value>true</value></timed>'
        '</transition><arc source="p{i}" target="t{i}"/><arc source="t{i}" target="p{j}"/>'
    )
    return f"<pnml><net>{lines(step, size)}</net></pnml>"


def andl(size: int) -> str:
    transitions = lines("t{i} : : [p{i} - 1] & [p{j} + 1] : MassAction({i});", size)
    return f"spn [ring] {{ places: {lines('p{i} = 1;', size)} transitions: {transitions} }}"


def sbml(size: int) -> str:
    reaction = (
        '<reaction id="t{i}" reversible="false">'
        '<listOfReactants><speciesReference species="p{i}"/></listOfReactants>'
        '<listOfProducts><speciesReference species="p{j}"/></listOfProducts>'
        '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">'
        "<apply><times/><cn>{i}</cn><ci>p{i}</ci></apply></math></kineticLaw></reaction>"
    )
    species = lines('<species id="p{i}" compartment="c" initialAmount="1"/>', size)
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies>"
        f"<listOfReactions>{lines(reaction, size)}</listOfReactions></model></sbml>"
    )


def seconds_to_load(text: str) -> float:
    lay_out.cache_clear()  # or a second load would reuse the first one's work
    gc.collect()
    start = time.process_time()
    pj.loads(text)
    return time.process_time() - start


def run() -> Iterator[Table]:
    rings: dict[str, Callable[[int], str]] = {
        **{name: partial(saved, name) for name in ("TOML", "PNPRO", "PNML")},
        "net/def": netdef,
        "PIPE": pipe,
        "ANDL": andl,
        **({"SBML": sbml} if importlib.util.find_spec("libsbml") else {}),
    }
    rows: list[list[Cell]] = []
    for name, ring in rings.items():
        small, large = (min(map(seconds_to_load, [ring(size)] * 2)) for size in SIZES)
        rows.append([name, small, large, large / small])
    columns = ["format", *(f"{size:,} transitions (CPU s)" for size in SIZES), "ratio"]
    yield Table("Loading a ring", columns, rows)
