"""The parameters that explain observations, by least squares through any engine."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Float
from scipy.special import chdtrc

from petrijax.engines import pose
from petrijax.errors import AnalysisError, ModelError, listing, warn
from petrijax.fit.data.autocorrelation import correlated_series
from petrijax.fit.data.misfit import Misfit, Unknowns, checked_observations, relative_miss
from petrijax.fit.data.observations import Observations, read_observations
from petrijax.fit.data.uncertainty import Neighbourhood, examine
from petrijax.fit.descent import Descent, Point, check_optimizer
from petrijax.fit.quality import percent
from petrijax.model import Net
from petrijax.results import Result
from petrijax.support.progress import progress
from petrijax.support.tables import Table, Tabular
from petrijax.surrogate import Surrogate, check_model

_STEPS, _SIMULATED_STEPS = 1000, 200  # of the caller's optimiser
_ATTEMPTS = 3
_SMALL_STEP = 0.2  # short enough to take on the word of a linearisation
_ARRIVED = 1e-3  # the step that may remain


class Calibration(Tabular):
    """Fitted `params` with their `stderr`, the `net` that has them and its `result`.

    `loss` is the sum of the squared residuals, each divided by its error, and `history` the lowest
    loss so far at each step. `unidentified` holds the groups of parameters that the observations
    cannot tell apart; their standard errors are infinite. `error` is the largest of
    Σ|fitted − observed| / Σ|observed| over the places, the transitions and the measures.

    After `pj.fit.path` or `pj.fit.events`, `log_likelihood` is the maximum found and `loss` is −2
    times that. After least squares it is `None`.
    """

    params: dict[str, float]
    stderr: dict[str, float]
    covariance: Float[np.ndarray, "free free"]
    net: Net
    result: Result
    loss: float
    history: Float[np.ndarray, " steps"]
    observed: Observations
    unidentified: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    _doubts: tuple[str, ...] = eqx.field(static=True)
    error: float = np.nan
    log_likelihood: float | None = None

    def notes(self) -> list[str]:
        """How good the fit is, and any doubts about it.

        Returns:
            The sentences printed under the table.

        Example:
            >>> fit = pj.fit.params(pj.example("redundancy", n=1), {"available": 0.9}, "repair")
            >>> fit.notes()[1]
            'Error: under 0.01%'
        """
        if self.log_likelihood is not None:
            return [f"Log-likelihood: {self.log_likelihood:.2f}", *self._doubts]
        return [f"Loss: {self.loss:.4g}", f"Error: {percent(self.error)}", *self._doubts]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, ready for JSON. `pj.save` keeps the whole fit.

        Returns:
            The `params`, `stderr`, `loss`, `error`, `unidentified`, `warnings` and `result`,
            and any `log_likelihood`.

        Example:
            >>> fit = pj.fit.params(pj.example("redundancy", n=1), {"available": 0.9}, "repair")
            >>> round(fit.to_dict()["params"]["repair"], 6)
            0.000135
        """
        plain = {
            "params": dict(self.params),
            "stderr": dict(self.stderr),
            "loss": self.loss,
            "error": self.error,
            "unidentified": [list(group) for group in self.unidentified],
            "warnings": list(self._doubts),
            "result": self.result.to_dict(),
        }
        if self.log_likelihood is not None:
            plain["log_likelihood"] = self.log_likelihood
        return plain

    def table(self) -> Table:
        errors = (None if np.isnan(error) else error for error in self.stderr.values())
        rows = list(zip(self.params, self.params.values(), errors, strict=True))
        title = f"Fitted parameters ({self.result.engine})"
        return Table(title, ["parameter", "value", "stderr"], rows, self.notes())


def params(
    net: Net | Surrogate,
    observed: Any,
    free: str | Sequence[str] | Mapping[str, float],
    times: Any = None,
    engine: str = "exact",
    *,
    errors: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    accumulated: bool = False,
    until: str | None = None,
    target: str | None = None,
    avoid: str | None = None,
    **options: Any,
) -> Calibration:
    """Fit the `free` parameters to observed means and throughputs, by least squares.

    The search is local. It warns if it has not converged, or if the observations cannot tell
    parameters apart. It takes the observations' errors as independent, and warns if the residuals
    are correlated in time, as those of a single run are: `pj.fit.path` is for such data.

    Args:
        net: a net, or a fit that stands in for one. A fit's ranges are the default bounds.
        observed: a value for each of some names, or one for each of `times` with NaN where there
            is none. A result, `Observations` or the path of a CSV file brings its own times
            and errors.
        free: names of parameters, or of transitions for their rates. They start from the net's
            values, or from those of a mapping.
        times: when the observations were made; none for a steady state.
        engine: "exact", "sim", "fluid" or "moments". A fit answers by its own ODE instead.
        errors: the observations' standard errors, as one number or by name. Without them all
            weigh the same, and their size is estimated from the residuals.
        bounds: (low, high) by name. A parameter that starts positive stays so unless low < 0.
        optimizer: an optax optimiser on the parameters' logarithms, in place of Gauss-Newton steps.
        steps: how many steps it takes.
        accumulated, until: the observations are totals up to `times`, or until a condition holds.
        target, avoid: they are figures of the first passage to one condition before the other.
        options: the engine's own, such as `key` or `replicas`.

    Returns:
        The fitted values with their standard errors, and the net that has them.

    Example:
        >>> net = pj.example("redundancy", n=1)
        >>> fit = pj.fit.params(net, {"available": 0.9}, "repair")
        >>> round(fit.params["repair"], 6)
        0.000135
    """
    check_optimizer(optimizer)
    if steps is not None and not (optimizer and isinstance(steps, int | np.integer) and steps > 0):
        raise ModelError(f"steps must be a whole number, and go with optimizer=; got {steps!r:.60}")
    model, net = net, check_model(net)
    values, own_times, own_errors = _unpacked(observed, net, target is not None)
    if own_times is not None and np.ndim(own_times) > 1:
        raise ModelError(
            "the observations are of several runs; fit them with pj.fit.path (--method path), or "
            "give their means"
        )
    if times is not None and own_times is not None and not np.array_equal(times, own_times):
        raise ModelError("the observations have other times of their own; leave out times=")
    asked: dict[str, Any] = {"until": until, "target": target, "avoid": avoid}
    accumulated = accumulated or getattr(observed, "is_accumulated", False)
    times = own_times if times is None else times
    times = [np.inf] if times is None and until is not None else times
    question = pose(model, engine, times, None, options, accumulated=accumulated, **asked)
    data = checked_observations(net, question, values, own_errors if errors is None else errors)
    ranges = model.ranges if isinstance(model, Surrogate) else {}
    unknowns = Unknowns(net, free, bounds, ranges, question.engine not in ("exact", "sim"))
    for name in question.names_read(net).intersection(unknowns.names):
        raise ModelError(f"{name!r} stands in a condition, so no gradient can fit it; use a sweep")
    question = question.varying(unknowns.names)
    misfit = Misfit(net, question, unknowns, data)

    with progress("Fitting parameters"):
        point, near, history = _search(misfit, optimizer, steps)
        fitted = misfit.net_at(point)
        result = question.ask(fitted)
    loss = float(np.sum(misfit.compare(result) ** 2))

    names, slopes = unknowns.names, unknowns.slopes(point)
    variance = 1 if data.errors else loss / near.freedom if near.freedom else np.nan
    covariance = variance * near.unit_covariance + near.sampling_covariance
    doubts = list(doubts_about(unknowns, near, np.sqrt(np.diag(covariance))))
    found = relative_miss(net, result, data)
    advice = "Free more parameters, or change the net."
    if (
        data.errors
        and near.freedom
        and not question.is_random
        and chdtrc(near.freedom, loss) < 1e-3
    ):
        doubts.append(
            f"The net misses the observations by more than their errors allow: a loss of about "
            f"{near.freedom} was to be expected. The standard errors are too small. At worst, "
            f"{found.worst}. {advice}"
        )
    elif found.is_poor and not data.errors:
        advice += " If the observations are as noisy as that, say so with errors=."
        if doubts:  # which give the cause
            doubts[-1] = found.warning(f"{doubts[-1]} The fitted net is", "").rstrip()
        else:
            doubts.append(found.warning("The fitted net is", advice))
    if series := correlated_series(misfit, point, result):
        doubts.append(
            f"The residuals of {listing([repr(name) for name in series])} are correlated in time, "
            "so the standard errors are too small. If the observations follow one run, or a few, "
            "fit them with pj.fit.path (--method path)."
        )
    # An engine's means are correlated too, but they are no run to be filtered.
    for doubt in doubts[:-1] if series and isinstance(observed, Result) else doubts:
        warn(doubt)
    if np.isnan(variance):
        doubts.append("Standard errors need the observations' errors, or more observations.")
    covariance *= np.outer(slopes, slopes)
    groups = near.blind_groups()
    for group in groups:
        covariance[group, group] = np.inf
    return Calibration(
        params=unknowns.values(point),
        stderr=dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        covariance=covariance,
        net=fitted,
        result=result,
        loss=loss,
        history=np.array(history),
        observed=data,
        unidentified=tuple(tuple(names[index] for index in group) for group in groups),
        _doubts=tuple(doubts),
        error=found.error,
    )


def _unpacked(observed: Any, net: Net, is_passage: bool) -> Observations:
    if isinstance(observed, str | os.PathLike):
        return read_observations(observed, net, passage=is_passage)
    if isinstance(observed, Result):
        return Observations(observed, observed.times, observed.stderr)  # type: ignore[arg-type]
    return observed if isinstance(observed, Observations) else Observations(observed)


def _search(
    misfit: Misfit, optimizer: Any, steps: int | None
) -> tuple[Point, Neighbourhood, list[float]]:
    low, high, is_random = misfit.unknowns.low, misfit.unknowns.high, misfit.question.is_random
    descent = Descent(misfit, low, high)
    if descent.loss == np.inf:
        misfit.question.ask(misfit.net_at(descent.best))  # raises the cause, if the value has one
        raise AnalysisError("the engine has no derivative at the starting values; give others")
    for _ in range(1 if optimizer else _ATTEMPTS):
        if optimizer:
            descent.follow(optimizer, steps or (_SIMULATED_STEPS if is_random else _STEPS), goal=0)
        elif descent.loss > 0:
            descent.polish(xtol=1e-2 if is_random else 1e-12)
        point = np.clip(descent.best, low, high)
        near = examine(misfit, point)
        if np.abs(near.step).max() < (_SMALL_STEP if is_random else _ARRIVED):
            if is_random:
                # The search has fitted the noise of one key, which the fresh ones average out.
                point, near = np.clip(point + near.step, low, high), near._replace(step=0 * point)
            break
    return point, near, descent.history


def doubts_about(unknowns: Unknowns, near: Neighbourhood, spread: Point) -> Iterator[str]:
    """What the user must know before trusting the fit. `spread` holds the coordinates' errors."""

    def named(chosen: Any) -> str:
        return listing(np.array(unknowns.names)[chosen].tolist())

    is_vague = unknowns.is_positive & ~near.is_held & (spread > 1)
    for group in near.blind_groups():
        is_vague[group] = False
        if len(group) == 1:
            yield f"The observations do not determine {named(group)}: near here it has no effect."
        else:
            yield (
                f"The observations cannot tell {named(group)} apart: other values fit as well. "
                "Fix one of them, or observe more."
            )
    if is_vague.any():
        yield f"The observations hardly determine {named(is_vague)}: the error exceeds the value."
    if near.is_held.any():
        yield f"The fit is held by a bound on {named(near.is_held)}, so standard errors are rough."
    if (is_moving := np.abs(near.step) > np.fmax(_ARRIVED, spread / 4)).any():
        yield f"The search has not converged in {named(is_moving)}; try other starts or more steps."
