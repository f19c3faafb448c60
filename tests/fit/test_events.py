from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy.stats
from pytest import approx

import petrijax as pj
from petrijax.fit.data.firings import replay
from petrijax.model.firing import fire

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNIT = pj.example("redundancy", n=1, failure=1, repair=1)
BOTH = ["failure", "repair"]
LOG = [(3, "fail"), (4, "mend"), (9, "fail"), (12, "mend")]
SHOP = pj.loads("""
parameters = { share = 0.3, come = 2.0, mu = 1.5, top = 1.0 }
places = { Door = 0, Queue = 0, Bin = 0 }
[transitions]
arrive = { arcs = "-> Door", rate = "come" }
join = { arcs = "Door -> Queue", weight = "1 - share" }
skip = { arcs = "Door -> Bin", weight = "share" }
serve = { arcs = "Queue ->", rate = "mu", servers = 2 }
sort = { arcs = "Bin ->", hazard = "top*Bin/(2 + Bin)" }
flush = { arcs = "(Bin)*Bin ->", rate = 0.02, guard = "Bin > 1" }
""")


def simulated(net, count, seed=0):
    compiled, rng, log, time = net.compile().on_host(), np.random.default_rng(seed), [], 0.0
    marking = compiled.marking[:, None]
    for _ in range(count):
        state = compiled.at(marking[:, 0])
        sums = state.intensities().cumsum()
        time += 0 if state.vanishing() else rng.exponential(1 / sums[-1])
        fired = np.searchsorted(sums, rng.uniform(0, sums[-1], 1))
        marking = fire(net.wiring, marking, fired)
        log.append((time, net.transitions[fired[0]]))
    return log


def row_by_row(net, log):
    compiled, total, before = net.compile().on_host(), 0.0, 0.0
    marking = compiled.marking[:, None]
    for time, name in log:
        state, index = compiled.at(marking[:, 0]), net.transitions.index(name)
        rates = state.intensities()
        total += np.log(rates[index])
        total -= np.log(rates.sum()) if state.vanishing() else rates.sum() * (time - before)
        marking, before = fire(net.wiring, marking, np.array([index])), time
    return total


def source(**transition):
    transitions = {"come": {"arcs": "-> N", **transition}}
    return pj.Net(parameters={"a": 1, "b": 0.5}, places={"N": 0}, transitions=transitions)


@pytest.fixture
def fit_text(tmp_path):
    def fit_text(text, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return pj.fit.events(UNIT, tmp_path / "log.csv", BOTH, **options)

    return fit_text


@pytest.mark.parametrize("start", [0, 1e-6, 1, 1e6])
def test_a_rate_is_its_count_over_its_exposure(start):
    fit = pj.fit.events(UNIT, LOG, {"failure": start, "mend": 1}, until=14)
    assert fit.params == approx({"failure": 2 / 10, "mend": 2 / 4})
    assert fit.stderr == approx({"failure": 2**0.5 / 10, "mend": 2**0.5 / 4})
    assert fit.log_likelihood == approx(2 * np.log(0.2 * 0.5) - 4)
    assert fit.result["up"] == approx(10 / 14)


def test_weights_servers_hazards_and_arcs_that_read_the_marking(monkeypatch):
    monkeypatch.setattr(replay, "_CELLS", 9 * 255)
    log = simulated(SHOP, 600)
    fit = pj.fit.events(SHOP, log, dict.fromkeys(SHOP.params, 0.6))
    for name, value in SHOP.params.items():
        assert abs(fit.params[name] - value) < 4.5 * fit.stderr[name] < 4.5 * value
    assert fit.log_likelihood == approx(row_by_row(fit.net, log), rel=1e-12)
    joins, skips = (sum(name == each for _, name in log) for each in ("join", "skip"))
    share = skips / (joins + skips)
    assert fit.params["share"] == approx(share)
    assert fit.stderr["share"] == approx(np.sqrt(share * (1 - share) / (joins + skips)))
    with pytest.warns(UserWarning, match="cannot tell join, skip apart"):
        pj.fit.events(SHOP, log, ["join", "skip"])


def test_several_runs_with_their_own_ends(monkeypatch):
    monkeypatch.setattr(replay, "_CELLS", 12)
    log = {"run": "abab", "time": [3, 1, 4, 2], "transition": ["fail", "fail", "mend", "mend"]}
    assert pj.fit.events(UNIT, log, BOTH).params == approx({"failure": 0.5, "repair": 1})
    fit = pj.fit.events(UNIT, log, BOTH, until={"a": 5, "b": 2, "idle": 5})
    assert fit.params == approx({"failure": 0.2, "repair": 1})
    cut = [(1, "fail", 1), (2, "fail", 2), (3, "mend", 2)]
    assert pj.fit.events(UNIT, cut, BOTH, until=3).params == approx(
        {"failure": 2 / 3, "repair": 1 / 3}
    )


def test_transitions_that_never_fire():
    with pytest.warns(UserWarning, match=r"repair = 0.*under about 0\.75"):
        fit = pj.fit.events(UNIT, LOG[:1], BOTH, until=7)
    assert fit.params == {"failure": approx(1 / 3), "repair": 0}
    assert fit.stderr == approx({"failure": 1 / 3, "repair": 1 / 4})
    with pytest.warns(UserWarning, match="do not determine repair"):
        fit = pj.fit.events(UNIT, LOG[:1], BOTH)
    assert (fit.params["repair"], fit.stderr["repair"]) == (1, np.inf)


def test_hazards_and_guards_that_read_the_time():
    times = np.array([0.5, 1.2, 24.1, 25, 49.9, 240.3])
    log = [(time, "come") for time in times]
    shifts = source(rate="a", guard="mod(time, 24) < 2")
    assert pj.fit.events(shifts, log, "a", until=2400).params["a"] == approx(6 / 200, rel=1e-5)
    # The power-law process has its estimates in closed form.
    fit = pj.fit.events(source(hazard="a*b*time^(b - 1)"), log, {"a": 1, "b": 1}, until=250)
    shape = 6 / np.log(250 / times).sum()
    assert fit.params == approx({"a": 6 / 250**shape, "b": shape}, rel=1e-4)
    assert fit.stderr["b"] == approx(shape / 6**0.5, rel=1e-3)


@pytest.mark.parametrize("memory", ["enabling", "age"])
def test_a_delay_whose_clock_is_interrupted(memory):
    net = pj.loads(f"""
    parameters = {{ shape = 1, scale = 3 }}
    places = {{ On = 1, Off = 0 }}
    [transitions]
    work = {{ arcs = "On -> On", delay = "weibull(shape, scale)", memory = "{memory}" }}
    stop = {{ arcs = "On -> Off", rate = 0.3 }}
    go = {{ arcs = "Off -> On", delay = "det(1)" }}
    """)
    rng, log, time, done, cut, age = np.random.default_rng(0), [], 0.0, [], [], 0.0
    length = 2 * rng.weibull(2.5)
    while len(done) < 400:
        pause = rng.exponential(1 / 0.3)
        step = min(pause, length - age)
        time, age = time + step, age + step
        log += [(time, "stop"), (time + 1, "go")] if step == pause else [(time, "work")]
        time += step == pause
        if step < pause or memory == "enabling":
            (cut if step == pause else done).append(age)
            length, age = 2 * rng.weibull(2.5), 0.0
    fit = pj.fit.events(net, log, ["shape", "scale"])
    sample = scipy.stats.CensoredData(done, right=cut)
    shape, _, scale = scipy.stats.weibull_min.fit(sample, floc=0)
    assert fit.params == approx({"shape": shape, "scale": scale}, rel=1e-4)
    assert fit.stderr["shape"] == approx(0.78 * shape / 20, rel=0.1)


def test_the_errors_of_a_lognormal_delay():
    delays = np.random.default_rng(0).lognormal(0.5, 0.3, 2000)
    log = {"time": delays.cumsum(), "transition": ["come"] * 2000}
    fit, logs = pj.fit.events(source(delay="lognormal(a, b)"), log, ["a", "b"]), np.log(delays)
    assert fit.params == approx({"a": logs.mean(), "b": logs.std()})
    assert fit.stderr == approx({"a": 0.3 / 2000**0.5, "b": 0.3 / 4000**0.5}, rel=0.05)


CROWD = pj.Net(places={"N": 2}, transitions={"go": {"arcs": "N ->", "delay": "gamma(2, 1)"}})


@pytest.mark.parametrize(
    ("net", "log", "free", "message"),
    [
        (
            UNIT,
            [*LOG, (13, "mend")],
            BOTH,
            "row 5: 'mend' cannot fire .* not enabled with down = 0",
        ),
        (UNIT, [(1, "fial")], BOTH, "row 1: unknown transition 'fial'; did you mean 'fail'"),
        (UNIT.with_params(repair=0), LOG, "failure", "row 2: .* its rate is 0"),
        (UNIT, [(-1, "fail")], BOTH, "row 1: the time is before the start"),
        (UNIT, [], BOTH, "no firings"),
        (UNIT, [1, 2], BOTH, "a log must be"),
        (UNIT, LOG, "n", "in jumps"),
        (SHOP, [(1, "arrive"), (2, "arrive")], "mu", "row 2: time passes .* 'join', 'skip'"),
        (SHOP, [(1, "arrive"), (1, "arrive")], "mu", "row 2: .* must fire first"),
        (SHOP, [(1, "arrive"), (2, "join")], "mu", "row 2: time passes"),
        (SHOP, [(1, "flush")], "mu", "row 1: .* guard Bin > 1 fails with Bin = 0"),
        (source(hazard="a - 2*N"), [(1, "come")], "a", "after row 1: .* hazard .* not valid"),
        (source(delay="det(a)"), [(1, "come")], "a", "'a' sets a fixed time .* 'come'"),
        (source(delay="uniform(b, a)"), [(1, "come")], "come", "'come' sets a fixed time"),
        (source(delay="det(1)"), [(1, "come"), (1.25, "come")], "a", "row 2: .* at least 1"),
        (CROWD, [(1, "go")], "go", "'go' cannot be fitted: before row 1 it has several clocks"),
    ],
)
def test_refusals_name_the_row_or_the_cause(net, log, free, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.fit.events(net, log, free)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "time,transition\n1.5,fail\n2,mend\n4.5,fail\n6,mend",
        "1.5,fail\n2,mend\n4.5,fail\n6,mend\n",
        "Büro;;\r\n\r\nEvent;t (h);Note\r\n FAIL ;1,5;é\r\nmend;2\r\nfail;4,500\r\nmend;6\r\n;;",
        ",time,transition\n0,6,mend\n1,4.5,fail\n# newest first\n2,2,mend\n3,1.5,fail\n",
        "run\tt\ttransition\n1\t1.5\tfail\n1\t2\tmend\nrun\tt\ttransition\n2\t2.5\tfail\n2\t4\tmend",
    ],
)
def test_a_log_however_it_is_saved(fit_text, text, encoding):
    assert fit_text(text, encoding).params == approx({"failure": 0.5, "repair": 1})


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y %I:%M %p",
    ],
)
def test_timestamps(fit_text, form):
    start, *stamps, until = (
        (datetime(2024, 1, 31, 20) + timedelta(hours=hours)).strftime(form)
        for hours in [0, 3, 4, 9, 12, 14]
    )
    rows = (f"{stamp};{name}\n" for stamp, (_, name) in zip(stamps, LOG, strict=True))
    text = "timestamp;transition\n" + "".join(rows)
    fit = fit_text(text, unit="hours", start=start, until=until)
    assert fit.params == approx({"failure": 2 / 10, "repair": 2 / 4})
    # Without a start, nothing is known of the wait for the first failure.
    assert fit_text(text, unit="h", until=11).params == approx({"failure": 1 / 7, "repair": 2 / 4})


def test_dates_beside_times_and_zones_that_change(fit_text):
    text = "date,time,event\n2024-03-31,01:30+01:00,fail\n2024-03-31,03:30+02:00,mend\n"
    with pytest.warns(UserWarning, match="in seconds"):
        fit = fit_text(text, start="2024-03-31 00:00Z")
    assert fit.params == approx({"failure": 1 / 1800, "repair": 1 / 3600})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,fail\n\n2,fail", r"log\.csv: row 4: 'fail' cannot fire at time 2"),
        ("1,5,fail", "row 2: 'fail' is under no heading"),
        (",fail", "row 2: the time is missing"),
        ("1,", "row 2: the transition is missing"),
        ("1,fail\nsoon,mend", "row 3: 'soon' is not a finite number"),
        ("01/02/2024 10:00,fail\n02/02/2024 10:00,mend", "row 3: .* day or the month first"),
        ("13/02/2024 10:00,fail\n02/14/2024 10:00,mend", "row 3: .* another order"),
        ("2024-02-28 10:00,fail\n2024-02-30 10:00,mend", "row 3: .* is not a time"),
        ("2024-02-28 10:00,fail\n11:00,mend", "row 3: only one of .* has a date"),
        ("22:00,fail\n23:00,mend\n01:00,fail", "row 4: .* midnight"),
        ("1,fail\n2,mend\n1.5,fail\n3,mend", "row 4: .* column named run"),
    ],
)
def test_files_that_are_refused(fit_text, rows, message):
    with pytest.raises(pj.ModelError, match=message):
        fit_text(f"time,transition\n{rows}\n")


def test_doubtful_files_warn(fit_text):
    with pytest.warns(UserWarning, match="goes back in row 3"):
        assert fit_text("time,transition\n4,mend\n3,fail\n9,fail").params["repair"] == approx(1)
    with pytest.warns(UserWarning, match="'rnu' is ignored; did you mean 'run'"):
        fit_text("time,transition,rnu\n3,fail,1\n4,mend,1")
    epoch = [(1.7e9 + time, name) for time, name in simulated(UNIT, 30)]
    with pytest.warns(UserWarning, match="say when with start="):
        pj.fit.events(UNIT, epoch, "repair")


def test_a_fit_saves_and_loads(tmp_path):
    fit = pj.fit.events(UNIT, LOG, BOTH)
    pj.save(fit, tmp_path / "log.fit")
    assert pj.fit.load(tmp_path / "log.fit").to_dict() == fit.to_dict()
