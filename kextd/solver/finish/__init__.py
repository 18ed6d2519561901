"""The finish: the best set that can be found among the held elements, and a bound for the whole stream.

`exact` solves what it can. `rounding` takes the rest from the LP to a feasible set, and searches on from there.
"""

import logging
import math
from fractions import Fraction
from itertools import accumulate, compress
from typing import Literal, NamedTuple

from kextd.solver.columns import Columns
from kextd.solver.cover import Cover
from kextd.solver.elements import Total, round_up, total
from kextd.solver.finish import exact
from kextd.solver.finish.incumbent import Incumbent, exchange
from kextd.solver.parameters import Parameters

Method = Literal["paper", "exact", "refined", "work_limit", "time_limit", "solver_failed"]
"""Only earlier releases give `time_limit`."""

_OUTWARDS = 1 + Fraction(1, 2**52)
_log = logging.getLogger("kextd")


class Finished(NamedTuple):
    """A feasible set, as places among the elements, and a weight that no feasible set of the stream exceeds."""

    places: list[int]
    bound: Total
    method: Method


def finish(columns: Columns, k: int, cover: Cover | None, parameters: Parameters) -> Finished:
    """A function of its arguments alone. If it fails, it gives the empty set and no bound."""
    system = columns.system
    footprints = columns.footprints
    try:
        finished = _solve(columns, k, parameters)
        paid = cover.worth(system) if cover else 0.0
        if not cover or not paid:
            return finished
        unpaid = [w - system.price(f, cover.z) for w, f in zip(columns.weights, footprints, strict=True)]  # see `cover`
        owing = [w > 0 for w in unpaid]
        rest = Columns(system, list(compress(footprints, owing)), list(compress(unpaid, owing)))
        rest.look_for_shapes(above=parameters.small_part)
        return finished._replace(bound=outwards(paid + _bound(rest, k, parameters)))
    except Exception:  # noqa: BLE001 - whatever went wrong, the paper's solution and its guarantee stand
        _log.exception("the finish failed; the published algorithm's solution stands")
        return Finished([], math.inf, "solver_failed")


def _solve(columns: Columns, k: int, parameters: Parameters) -> Finished:
    """If a few chosen elements outweigh the others, a gap that is small beside them may be wide beside those others.

    So those others are then solved again, in the room that the few leave.
    """
    if len(columns) <= parameters.always_exact:
        return _solve_together(columns, k, parameters._replace(gap=0.0))
    finished = _solve_together(columns, k, parameters)
    if finished.method == "exact":
        return finished
    weights = columns.weights
    chosen = sorted(finished.places, key=weights.__getitem__, reverse=True)
    count = _dominant([weights[i] for i in chosen])
    heavy, light = chosen[:count], total([weights[i] for i in chosen[count:]])
    weight = total([weights[i] for i in chosen])
    if not heavy or weight > 1e308 or finished.bound - weight <= parameters.target_gap * light:
        return finished
    places, others = columns.beside(heavy)
    again = [places[i] for i in _solve(others, k, parameters).places] if places else []
    return finished._replace(places=heavy + again) if total([weights[i] for i in again]) > light else finished


def _dominant(weights: list[float]) -> int:
    """How many of some falling weights stand before the first cliff, where one is twice all the rest. 0 if none."""
    after = list(accumulate(reversed(weights), initial=0.0))[-2::-1]
    return next((n + 1 for n in range((len(weights) + 1) // 2) if weights[n] > 2 * after[n]), 0)


def _solve_together(columns: Columns, k: int, parameters: Parameters) -> Finished:
    weights = columns.weights
    chosen, rest, excess = exact.solve(columns, k, parameters)
    certain = total([weights[i] for i in chosen])
    if not rest and not excess:
        return Finished(chosen, certain, "exact")
    certain = min(certain, 1e308)
    method: Method = "refined" if excess <= parameters.target_gap * certain else "work_limit"
    bound = certain + excess
    if rest:
        from kextd.solver.finish.rounding import Rounding  # NumPy and HiGHS are loaded when a stream first needs them

        best = Incumbent(columns.among(rest), k)
        rounding = Rounding(best, parameters)
        try:
            if not rounding.improve():
                method = "work_limit"
        except (RuntimeError, MemoryError, ValueError):  # from HiGHS; what was found before is good
            _log.exception("the search failed; the best set that was found before stands")
            method = "solver_failed"
        if columns.system.has_oracle and len(best.places) < len(rest):  # no row speaks for an oracle
            exchange(best, parameters.scaled(parameters.oracle_tests))
        chosen += [rest[i] for i in best.places]
        if len(best.places) == len(rest) and not excess:
            return Finished(chosen, total([weights[i] for i in chosen]), "exact")
        bound += rounding.bound
    bound = outwards(bound)
    if bound < 2**53 and all(map(float.is_integer, weights)):  # then so is the optimum
        bound = float(math.floor(bound))
    return Finished(chosen, bound, method)


def upper_bound(columns: Columns, k: int, parameters: Parameters) -> Total:
    """A weight that no feasible set of these elements exceeds, with no search for such a set."""
    return min(outwards(_bound(columns, k, parameters)), round_up(Fraction(total(columns.weights)) * _OUTWARDS))


def _bound(columns: Columns, k: int, parameters: Parameters) -> float:
    """No feasible set outweighs this, up to rounding."""
    chosen, rest, excess = exact.solve(columns, k, parameters)
    bound = sum([columns.weights[i] for i in chosen]) + excess
    if not rest:
        return bound
    from kextd.solver.finish.rounding import Rounding

    rounding = Rounding(Incumbent(columns.among(rest), k), parameters)
    rounding.relax(rounded=False)
    return bound + rounding.bound


def outwards(bound: float) -> float:
    """Allow for rounding: 2^-53 an operation, on sums of terms that are not negative, and for underflow."""
    return float(bound) * (1 + 1e-8) + 1e-305 if bound < 1e308 else math.inf
