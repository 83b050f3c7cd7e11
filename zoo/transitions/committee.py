"""Paths of x from a committee of models that are selected, and then filtered, on held-out closed-loop windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import yaml
from tqdm import tqdm

from datamodules.errors import check_choice, check_number
from zoo.parallel import Workers
from zoo.resources import CONFIGS
from zoo.storage.registry import create
from zoo.transitions.expression import Drift
from zoo.transitions.member import VAL_SHARE, Member, fit_and_forecast, held_out_errors
from zoo.transitions.record import Record
from zoo.transitions.signals import RULES, Direct, Forcing, Signal

NOISES = (1e-5, 3e-5, 1e-4, 1e-3, 1e-2, 1e-1)
SMOOTHINGS, ROUGH = (0.5, 0.7, 0.85), 0.002
"""These are tried where measurement noise may make up this share of the forcing's variance."""
CONTEXT = 300
"""The rows that a member reads before an origin."""
WINDOWS, WINDOW_STEPS = 24, 400
FINALISTS, RETRIALS = 3, 2
TOLERANCE = 0.2
"""The error, in deviations of x, at which a forecast no longer follows the truth."""
KEPT = 0.8
"""The share of the median member's reach that a member needs for a vote."""
EARLY_STEPS, OVERCONFIDENT = 10, 2.0
GAIN = 0.9
"""The share of a rival's squared error that a trial member has to stay under."""
TRUSTED = 3
"""After this many times their reach, the members have lost the truth from nearly every origin."""


class Question(NamedTuple):
    """What follows each stretch of `record` [origins, rows], for `steps` steps?"""

    record: Record
    steps: int


class Answer(NamedTuple):
    """For each question x [origins, paths, steps], all NaN for a path that was dropped; and how it came about."""

    paths: list[np.ndarray]
    facts: dict[str, Any]


class _Candidate(NamedTuple):
    signal: Signal
    noise: float


def member_settings(model: str) -> dict[str, Any]:
    """Where a member's settings differ from the model's own defaults, which suit one-step forecasts."""
    path = CONFIGS / "committee" / f"{model}.yaml"
    return yaml.safe_load(path.read_text(encoding="utf-8")) if path.is_file() else {}


@dataclass(frozen=True)
class Committee:
    """The settings of a committee; `zoo.transition` describes them."""

    model: str
    settings: dict[str, Any]
    members: int
    paths: int
    rule: str = "auto"
    noise: float | str = "auto"
    seed: int = 0
    workers: Workers = field(default_factory=Workers)

    def __post_init__(self) -> None:
        check_number("members", self.members, 1, 10_000, whole=True)
        check_number("paths", self.paths, 1, 1_000_000, whole=True)
        check_choice("rule", self.rule, ["auto", *RULES])
        if self.noise != "auto":
            check_number("noise", self.noise, 0, 1)
        create(self.model, **self.settings, seed=self.seed)

    def beats(self, errors: np.ndarray, drift: Drift, past: Record) -> bool:
        """Whether one member's held-out one-step errors of x are clearly smaller than a rival's `errors`."""
        if not np.ptp(series := Forcing(drift, "euler").read(past)):
            return False
        noise = NOISES[3] if isinstance(self.noise, str) else self.noise
        own = past.step * held_out_errors(Member(self.model, self.settings, self.seed, noise, series))
        rival = errors[-len(own) :]
        gains = rival**2 - own**2
        return bool(np.mean(own**2) < GAIN * np.mean(rival**2) and gains.mean() > 2 * gains.std() / len(own) ** 0.5)

    def unused(self, past: Record) -> dict[str, Any]:
        """The facts of an answer for which no member was needed."""
        facts = {"paths_from": "langevin", "noise": None, "errors_added": True, "members": 0, "members_kept": 0}
        return facts | {"reach": 0.0, "reach_limit": _windows(past)[1].steps}

    def answer(self, method: str, drift: Drift | None, past: Record, questions: Sequence[Question]) -> Answer:
        """Learn from `past` alone, by the method "forcing", "resampled", or "direct", which needs no drift."""
        questions = [Question(record[-CONTEXT:], steps) for record, steps in questions]
        noises = NOISES if isinstance(self.noise, str) else (self.noise,)
        if method == "direct" or drift is None:
            return self._forecast([_Candidate(Direct(), noise) for noise in noises], past, questions)
        usual = Forcing(drift, "trapezoid" if self.rule == "auto" else self.rule)
        if method == "resampled":
            series, rng = usual.read(past), np.random.default_rng(self.seed)
            shapes = [(record, (len(record.x), self.paths, usual.lag + steps)) for record, steps in questions]
            paths = [usual.paths(record, _replay(series, shape, rng)) for record, shape in shapes]
            return Answer(paths, {"paths_from": "resampled", "rule": usual.rule})
        pairs = [*product([Forcing(drift, rule) for rule in RULES if self.rule in ("auto", rule)], noises)]
        if 2 * (usual.measurement_noise(past) / past.step) ** 2 > ROUGH * usual.read(past).var():
            pairs += product([replace(usual, smoothing=kept) for kept in SMOOTHINGS], noises[-3:])
        return self._forecast([_Candidate(*pair) for pair in pairs], past, questions)

    def _forecast(self, candidates: list[_Candidate], past: Record, questions: Sequence[Question]) -> Answer:
        chosen, tried, checks = self._select(candidates, past)
        signal, limit = chosen.signal, _windows(past)[1].steps
        noisy = _overconfident(checks, signal, past)
        # Members that follow the truth for as long as they were tried have shown no limit.
        trusted = max(1, round(TRUSTED * tried)) if isinstance(signal, Forcing) and tried < 0.9 * limit else None
        asked = [Question(record, min(steps, trusted or steps)) for record, steps in questions]
        seats, each = [(chosen, number) for number in range(self.members)], -(-self.paths // self.members)
        reach, forecasts = self._run(seats, past, asked, each if noisy else 0)
        voters = [made for made, steps in zip(forecasts, reach, strict=True) if steps >= KEPT * np.median(reach)]
        _, *answers = zip(*voters, strict=True)
        rng, paths = np.random.default_rng(self.seed), []
        for (record, steps), parts in zip(questions, answers, strict=True):
            made = np.concatenate(parts, 1)
            if isinstance(signal, Forcing) and trusted and steps > trusted:
                made, raw = (
                    signal.unsmoothed(record, made).repeat(1 if noisy else each, 1),
                    replace(signal, smoothing=0),
                )
                rest = _replay(raw.read(past), (*made.shape[:2], steps - trusted), rng)
                paths.append(raw.paths(record, np.concatenate([made, rest], 2)))
            else:
                paths.append(signal.paths(record, made))
        facts = {"noise": chosen.noise, "errors_added": noisy, "members": self.members, "members_kept": len(voters)}
        facts |= {"reach": round(float(np.median(reach)), 1), "reach_limit": limit}
        more: dict[str, Any] = {"paths_from": "committee", "resampled_after": trusted}
        if isinstance(signal, Forcing) and signal.smoothing:
            more["measurement_noise"] = signal.measurement_noise(past)
        return Answer(paths, signal.facts | facts | more)

    def _select(self, candidates: list[_Candidate], past: Record) -> tuple[_Candidate, float, np.ndarray]:
        """Try each candidate on one member, and the best few on some more.

        Gives the best, its mean reach, and its held-out forecasts [windows, members, steps].
        """
        first, made = self._run([(candidate, 0) for candidate in candidates], past)
        best = np.argsort(-first, kind="stable")[:FINALISTS]
        again, remade = self._run([(candidates[i], 1 + number) for i in best for number in range(RETRIALS)], past)
        reach = np.column_stack([first[best], again.reshape(-1, RETRIALS)]).mean(1)
        winner = int(reach.argmax())
        trials = [made[best[winner]], *remade[winner * RETRIALS :][:RETRIALS]]
        return candidates[best[winner]], float(reach[winner]), np.concatenate([trial[0] for trial in trials], 1)

    def _run(
        self, seats: list[tuple[_Candidate, int]], past: Record, questions: Sequence[Question] = (), each: int = 0
    ) -> tuple[np.ndarray, list[list[np.ndarray]]]:
        """Fit a member for each candidate and number. Gives each one's reach, and its forecasts."""
        origins, windows = _windows(past)
        truth = past.before(origins + windows.steps, windows.steps).x
        asked, seated = [windows, *questions], np.array([candidate.signal for candidate, _ in seats])
        read = {
            signal: (signal.read(past), [(signal.read(record), signal.lag + steps) for record, steps in asked])
            for signal in dict.fromkeys(seated)
        }

        def member(candidate: _Candidate, number: int) -> Member:
            seed = int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0])
            series, (checks, *rollouts) = read[candidate.signal]
            return Member(self.model, self.settings, seed, candidate.noise, series, checks, rollouts, each)

        results = self.workers.map(fit_and_forecast, (member(*seat) for seat in seats))
        made = list(tqdm(results, "Committee" if questions else "Selecting", len(seats), leave=False, disable=None))
        reach = np.empty(len(seats))
        for signal, (series, _) in read.items():
            own = np.flatnonzero(seated == signal)
            for forecasts in (one for i in own for one in made[i]):
                forecasts[signal.absurd(forecasts, series)] = np.nan
            paths = signal.paths(windows.record, np.concatenate([made[i][0] for i in own], 1))
            reach[own] = _reach(np.abs(paths - truth[:, None]) / (TOLERANCE * past.x.std()))
        return reach, made


def _replay(series: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Unbroken stretches of `series` from random rows, along the last axis of `shape`."""
    return series[(rng.integers(len(series), size=(*shape[:-1], 1)) + np.arange(shape[-1])) % len(series)]


def _windows(past: Record) -> tuple[np.ndarray, Question]:
    """Origins spread over the validation range, and the question that is asked at them."""
    held = int(VAL_SHARE * len(past)) - 2
    steps = min(WINDOW_STEPS, held // 2)
    origins = np.unique(np.linspace(len(past) - held, len(past) - 1 - steps, WINDOWS).astype(int))
    return origins, Question(past.before(origins, min(CONTEXT, origins[0] + 1)), steps)


def _overconfident(forecasts: np.ndarray, signal: Signal, past: Record) -> bool:
    """Whether the plain forecasts [windows, members, steps] lie much closer to each other than to the truth.

    Under pure chaos each member errs in its own way, and their spread is the uncertainty. What none can know, such
    as a random forcing, they all miss alike, and it has to be added to their paths.
    """
    origins, windows = _windows(past)
    series, steps = signal.read(past), min(EARLY_STEPS, windows.steps)
    truth = series[origins[:, None] - (len(past) - len(series)) + np.arange(1, steps + 1)]
    early = forecasts[..., :steps]
    error, spread = (np.abs(early - other).max(2) for other in (truth[:, None], np.roll(early, 1, 1)))
    return bool(np.sum(error > OVERCONFIDENT * spread) >= np.sum(error <= OVERCONFIDENT * spread))


def _reach(errors: np.ndarray) -> np.ndarray:
    """For errors [windows, members, steps], the mean number of steps before they pass 1, with a soft edge."""
    worst = np.maximum.accumulate(np.nan_to_num(errors, nan=1e9), axis=2)
    return (1 / (1 + worst**4)).sum(2).mean(0)
