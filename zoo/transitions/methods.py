"""Where the paths come from: a committee where the forcing can be forecast, and else the Langevin model."""

from collections.abc import Sequence

import numpy as np

from zoo.transitions.committee import Answer, Committee, Question
from zoo.transitions.drift import ESTIMATE, Given, resolve
from zoo.transitions.estimation import by_independence, by_predictability
from zoo.transitions.expression import Drift
from zoo.transitions.langevin import Langevin
from zoo.transitions.record import Record
from zoo.transitions.signals import Forcing

METHODS = ("forcing", "langevin", "direct", "resampled")
CHANGING = 0.9
"""A committee takes the drift as fixed, so it is not tried where the drift changes with this probability."""


def answer(
    method: str, committee: Committee, given: Given, level: float, past: Record, questions: Sequence[Question]
) -> Answer:
    """Paths by one of the `METHODS`. `past` decides how they are made, and is all that a committee learns from."""
    if method == "direct":
        return committee.answer(method, None, past, questions)
    estimated = given is None or given == ESTIMATE
    # Only a deterministic forcing settles the drift in this way, so it leaves no doubt that a committee is of use.
    settled = by_predictability(past) if estimated and method != "langevin" and past.driver is None else None
    drift, text = resolve((settled or by_independence(past)) if estimated else given, past)
    facts = {"drift": text, "drift_estimated": estimated}
    if method != "resampled" and not settled:
        known, rule = (None, "euler") if estimated else _over_a_step(drift, committee.rule, past)
        model = Langevin(past, known)
        changing = model.changes > CHANGING and (estimated or past.driver is not None)
        if method == "langevin" or changing or not committee.beats(model.errors, drift, past):
            facts |= {"drift": model.formula()} if estimated else {}
            facts |= {"drift_changes": round(model.changes, 3), "rule": rule} | committee.unused(past)
            rng = np.random.default_rng(committee.seed)
            return Answer([_paths(model, question, committee.paths, level, rng) for question in questions], facts)
    paths, more = committee.answer(method, drift, past, questions)
    return Answer(paths, facts | more)


def _over_a_step(drift: Drift, rule: str, past: Record) -> tuple[Drift, str]:
    """The drift's mean rate over a step, as a map's or as a flow's: whichever `rule` names, or else fits better."""
    rules = ["euler", "trapezoid"] if rule == "auto" else [rule]
    rates, slopes = {name: Forcing(drift, name).mean_rate(past) for name in rules}, np.diff(past.x) / past.step
    with np.errstate(all="ignore"):
        misses = {name: np.var(slopes - rate(past.x, past.t)[:-1]) for name, rate in rates.items()}
    sound = [name for name in rules if np.isfinite(misses[name])]
    return (rates[best], best) if (best := min(sound, key=misses.__getitem__, default=None)) else (drift, "euler")


def _paths(model: Langevin, question: Question, count: int, level: float, rng: np.random.Generator) -> np.ndarray:
    """[origins, count, steps]. A trend holds only for its own stretch, so each origin has a fit of its own."""
    stretches = question.record.stretches()
    fits = (model if np.array_equal(one.x, model.past.x) else Langevin(one, model.known) for one in stretches)
    return np.stack([fit.paths(count, question.steps, level, rng) for fit in fits])
