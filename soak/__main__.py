"""Run the campaign, or the rest of it, and count the answers: right, flagged or silently wrong.

Each seed and engine has a file of its own, which is not made again. So a run can be stopped, or
shared among processes by their --seeds and --engines.
"""

import argparse
import json
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import petrijax as pj
from petrijax.engines import ENGINES
from petrijax.support.textfiles import write_whole
from soak.checks import Findings, Flagged, checks
from soak.nets import Setting, settings
from soak.references import NoReference

VERDICTS = ("right", "flagged", "wrong", "no reference")
Record = dict[str, Any]


def judge(check: Callable[..., Findings], setting: Setting) -> Record:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            errors, covered = check(setting)
        except (pj.AnalysisError, pj.ModelError, Flagged) as error:
            return {"verdict": "flagged", "why": str(error)}
        except NoReference:
            return {"verdict": "no reference"}
    if remarks := [str(each.message) for each in caught if each.category is UserWarning]:
        return {"verdict": "flagged", "why": remarks[0]}
    return {"verdict": "wrong" if errors else "right", "why": "; ".join(errors), "covered": covered}


def run(seed: int, engine: str, patience: float) -> Iterator[Record]:
    for number, setting in enumerate(settings(seed, patience)):
        for question, check in checks(engine, seed, number):
            start = time.process_time()
            record = judge(check, setting)
            where = {"seed": seed, "setting": number, "engine": engine, "question": question}
            print(*where.values(), record["verdict"], file=sys.stderr, flush=True)
            yield where | record | {"seconds": time.process_time() - start}


def summary(records: list[Record]) -> pj.Table:
    groups: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        groups[f"{record['engine']} {record['question']}"].append(record)
    rows = []
    for name, group in [*sorted(groups.items()), ("all", records)]:
        counts = Counter(record["verdict"] for record in group)
        covered = [each for record in group for each in record.get("covered", ())]
        coverage = round(100 * sum(covered) / len(covered), 1) if covered else None
        seconds = round(sum(record["seconds"] for record in group))
        rows.append([name, *(counts[each] for each in VERDICTS), len(covered), coverage, seconds])
    nets = len({(record["seed"], record["setting"]) for record in records})
    columns = ["question", *VERDICTS, "intervals", "covering, %", "CPU, s"]
    return pj.Table(f"Answers on {nets} nets", columns, rows)


def main() -> bool:
    """Returns whether any answer was silently wrong, or a tenth were flagged."""
    parser = argparse.ArgumentParser("python -m soak", description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 24), metavar=("FIRST", "END"))
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--folder", type=Path, default=Path("build/soak"))
    # A stiff net may take minutes with the default. With less, more of them are refused.
    parser.add_argument("--patience", type=float, default=0.02, help="share of default max_events")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.folder.mkdir(parents=True, exist_ok=True)
    records = []
    for seed in range(*options.seeds):
        for engine in options.engines:
            path = options.folder / f"{engine}-{seed}.json"
            if not path.exists():
                write_whole(path, json.dumps(list(run(seed, engine, options.patience)), indent=1))
                jax.clear_caches()  # no later structure needs this one's code
            records += json.loads(path.read_text(encoding="utf-8"))
    counts = Counter(record["verdict"] for record in records)
    for record in records:
        if record["verdict"] == "wrong":
            print("Seed {seed}, setting {setting}, {engine} {question}: {why}".format(**record))
    print(summary(records))
    return counts["wrong"] > 0 or 10 * counts["flagged"] >= len(records) > 0


sys.exit(main())
