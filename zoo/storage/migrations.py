"""Bringing a checkpoint of an earlier format up to the present one, in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from zoo.uncertainty.calibration import Calibration
from zoo.uncertainty.copula import ORDER, Copula
from zoo.uncertainty.distribution import LOGITS
from zoo.uncertainty.errors import ErrorModel, Volatility

FORMAT = 3
KEY = "extreme_zoo"
Checkpoint = dict[str, Any]


def migrate(checkpoint: Checkpoint) -> None:
    """Change a checkpoint in place, one format at a time."""
    for version in range(checkpoint[KEY]["format"], FORMAT):
        _STEPS[version](checkpoint)
        checkpoint[KEY]["format"] = version + 1


def _from_1(checkpoint: Checkpoint) -> None:
    tensors = {key.replace("_codec.", "_scaler."): value for key, value in checkpoint["state_dict"].items()}
    checkpoint["state_dict"] = tensors
    _record_from_1(checkpoint[KEY], tensors, "")


def _record_from_1(record: dict[str, Any], tensors: dict[str, torch.Tensor], prefix: str) -> None:
    keys = ("power", "offset", "floor", "mean", "deviation")
    scaling = [float(tensors[f"{prefix}target_scaler.{key}"][0]) for key in keys]
    record |= {"class": None, "seen": [{"target": 0, "rows": record["schema"]["fitted_rows"], "scaling": scaling}]}
    if record["model"] == "linear":
        tensors[f"{prefix}readout"] = torch.zeros_like(tensors[f"{prefix}linear"])
    if record["calibration"]:
        record["calibration"] = _calibration_from_1(record["calibration"], record["schema"]).to_plain()
    for i, member in enumerate(record.get("members", ())):
        _record_from_1(member, tensors, f"{prefix}members.{i}.")
        record["seen"] += member["seen"]


def _calibration_from_1(old: dict[str, Any], schema: dict[str, Any]) -> Calibration:
    """Format 1 holds one shape of error for each trained lead, and not how the steps' errors are joined: they are
    taken to be as a random walk's. Later steps come from sample paths."""
    leads, first = schema["leads"], old["errors"][0]

    def scaled_errors(one: dict[str, Any], logits: np.ndarray) -> np.ndarray:
        inner = logits.clip(one["logits"][0], one["logits"][-1])
        slope = np.ptp(one["scores"]) / np.ptp(one["logits"])
        return np.sinh(np.interp(inner, one["logits"], one["scores"]) + slope * (logits - inner))

    def error_model(one: dict[str, Any]) -> ErrorModel:
        sizes = np.array(one["sizes"])
        return ErrorModel(
            np.array(one["levels"]), sizes, np.outer(sizes, scaled_errors(one, LOGITS)), [one["power"]] * 2
        )

    ahead = np.arange(1, leads[-1] + 1)
    rolls = leads[0] == 1 and {*schema["target"]} <= {*schema["inputs"]}
    used = ahead if rolls else np.array(leads)[np.searchsorted(leads, ahead)]
    shocks = np.where(ahead > 1, used**-0.5, 1.0)[:, None].repeat(len(first), 1)
    weights = np.sqrt(1 - shocks**2)[..., None] * (np.arange(ORDER) == 0)
    logits = np.array(first[0]["logits"])
    return Calibration(
        steps=leads,
        errors=[[error_model(one) for one in lead] for lead in old["errors"]],
        volatility=[Volatility(one["memory"], 0.7) for one in first],
        copula=Copula(weights, shocks, np.array(old["correlation"])),
        shocks=np.stack([logits, *(scaled_errors(one, logits) for one in first)]),
        whole=np.zeros(len(first), dtype=bool),
        nonlinear=False,
        loss=old["loss"],
    )


def _from_2(checkpoint: Checkpoint) -> None:
    records = [checkpoint[KEY]]
    for record in records:
        record |= {"stand_in": None, "handover": 0}
        records += record.get("members", ())


_STEPS: dict[int, Callable[[Checkpoint], None]] = {1: _from_1, 2: _from_2}
