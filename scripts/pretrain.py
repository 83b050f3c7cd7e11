"""Train the pretrained models again, and write their cards: python scripts/pretrain.py [--keep-weights] [NAME ...]

With --keep-weights only their errors are measured again, and the point forecasts stay.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import zoo
from datamodules import SeriesData
from zoo.cli import main
from zoo.data.seen import fingerprint
from zoo.data.training import TrainingData
from zoo.evaluation.generation import score_paths
from zoo.evaluation.report import evaluate
from zoo.models.scalefree import ScaleFree
from zoo.resources import CHECKPOINTS
from zoo.training.calibrate import calibrate
from zoo.training.folds import Evidence
from zoo.workflows.summary import COLUMNS, number


class Recipe(NamedTuple):
    words: str
    about: str
    credit: str
    limits: str


RAY = (
    'Ray, Chakraborty and Ghosh, "Optimized ensemble deep learning framework for scalable forecasting of dynamics '
    'containing extreme events"'
)
DENGUE = (
    "Weekly dengue cases in San Juan.",
    f"NOAA's counts for 1990 to 2013, as published with {RAY}.",
    "It knows one city's scale, and a season that peaks in autumn. Elsewhere, fine-tune it.",
)
SIMULATED = "It holds for these equations, parameters and this time step alone."
WEEKLY = (
    "Its intervals were too narrow in the influenza season of 2024/25 and ahead of COVID-19 waves, and on dengue it "
    "lost to a linear model with 18 years to learn from. It can overshoot in a first season, and knows nothing of "
    "revisions. [The figures](../docs/pretrained.md#results) are retrospective."
)
SCORED_ON = "On ILINet from October 2022, 1 to 4 weeks ahead. That season helped to choose the simulator's priors."
RECIPES = {
    "lstm-dengue": Recipe("model=lstm data=dengue", *DENGUE),
    "ensemble-dengue": Recipe("model=ensemble model.members=[ffnn,lstm,esn,linear] data=dengue", *DENGUE),
    "ensemble-enso": Recipe(
        "model=ensemble data=enso",
        "Weekly sea surface temperature in Niño 3.4, in °C.",
        f"NOAA's Climate Prediction Center, 1990 to 2021, as published with {RAY}.",
        "It takes the temperature, not its anomaly. It was chosen for one week ahead, and is no seasonal forecast.",
    ),
    "ensemble-covid": Recipe(
        "model=ensemble data=covid",
        "Daily new COVID-19 cases in Brazil.",
        "Johns Hopkins University CSSE, February 2020 to April 2021.",
        "Much of its skill is Brazil's weekly pattern of reporting then. It knows nothing of variants or policy.",
    ),
    "ffnn-lienard": Recipe(
        "model=ffnn data=lienard",
        "The next maximum of the forced Liénard oscillator.",
        f"Simulated by this package, after {RAY}.",
        "It holds for ω = 0.6423 and maxima without noise. One step is one maximum. It was chosen for that step: its "
        "long rollouts can diverge, and its intervals are too narrow during a burst.",
    ),
    "esn-rossler": Recipe(
        "model=esn data=rossler",
        "Rössler's x3 from x1 and x2, 60 steps ahead.",
        'Simulated by this package, after Asch et al., "Model-assisted deep learning of rare extreme events from '
        'partial observations".',
        f"{SIMULATED} It was trained without noise and is sensitive to it. Give it 200 rows of history or more.",
    ),
    "desn-mackey-glass": Recipe(
        "model=desn data=mackey_glass",
        "The Mackey–Glass series, for forecasts and for `zoo detect`.",
        'Simulated by this package, after Heim, "Automated anomaly detection in chaotic time series".',
        f"{SIMULATED} Give it 200 rows of history or more.",
    ),
    "rcnf-double-well": Recipe(
        "model=rcnf data=double_well",
        "Sample paths of a particle in a double well.",
        'Simulated by this package, after Fang, Lu, Gao and Duan, "Reservoir computing with error correction".',
        f"{SIMULATED} One step ahead the noise dominates; its worth is in the distribution of its paths.",
    ),
    "outbreak-weekly": Recipe(
        "model=scalefree data=outbreaks data.count=3500 data.seed=1 data.test_size=0 trainer.max_epochs=12",
        "Any weekly counts or rates of a disease, 1 to 13 weeks ahead, with no fit.",
        "Simulated by this package. It has seen no real series, but the simulator's priors were chosen by its scores "
        "on ILINet, San Juan's dengue to 2008, and weekly COVID-19 cases outside Brazil.",
        WEEKLY,
    ),
    "flu-weekly": Recipe(
        "init=outbreak-weekly model.sharpen=2.5 data=ilinet data.week_end=true data.val_size=60 "
        f"data.leads=[{','.join(map(str, range(1, 14)))}]",
        "Weekly influenza in the northern winter, 1 to 13 weeks ahead, with no fit.",
        "The simulations of outbreak-weekly, then the US CDC's ILINet from October 2010 to February 2020 and for "
        'August and September 2022, as collected by Ray et al., "Flusion". It has seen no hospital admissions.',
        "It expects the seasons and holidays of the United States, and weeks that are dated by their end. On hospital "
        f"admissions it did worse than outbreak-weekly. {WEEKLY}",
    ),
}


def card(name: str, recipe: Recipe, metrics: dict[str, float | None]) -> str:
    model = zoo.load(name)
    schema = model.schema
    metrics = metrics | {"test/crps": metrics.get("test/crps_step", metrics["test/crps"])}
    baselines = [one for one in ("persistence", "linear", "analogue") if f"baseline/{one}/rmse" in metrics]
    prefixes = {name: "test"} | {one: f"baseline/{one}" for one in baselines}
    rows = [["Test range", *COLUMNS.values()], ["---"] * (1 + len(COLUMNS))]
    rows += [[label, *(number(metrics[f"{prefix}/{key}"]) for key in COLUMNS)] for label, prefix in prefixes.items()]
    scores = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    if "test/w2" in metrics:
        w2 = [number(metrics[f"test/w2{end}"]) for end in ("", "_floor", "_no_flow")]
        scores += "\nW₂ of its paths is {}, against a sampling floor of {} and {} without the flow.\n".format(*w2)
    task = (
        f"- **Inputs:** {', '.join(f'`{one}`' for one in schema.given)}. **Target:** `{schema.target[0]}`.\n"
        f"- **Step:** {schema.clock}. **Lead:** {schema.leads[-1]}. **Extreme:** above {number(schema.threshold[0])}.\n"
    )
    if model.traits.scale_free:
        task = (
            "- **Input and target:** one column of any name and scale, of one series or many, from 8 weeks on.\n"
            f"- **Step:** {schema.clock}. **Leads:** 1 to {schema.leads[-1]}. **Extreme:** above your series' own "
            f"{schema.rule}.\n"
        )
        scores = f"{SCORED_ON}\n\n{scores}"
    return (
        f"# {name}\n\n{recipe.about}\n\n"
        f"- **Made by:** `zoo train {recipe.words}`\n"
        f"- **Data:** {recipe.credit} The checkpoint holds weights and statistics, and none of the series.\n"
        f"{task}- **Limits:** {recipe.limits}\n\n{scores}"
    )


def trained(name: str) -> dict[str, float | None]:
    with tempfile.TemporaryDirectory() as out:
        if status := main(["train", *RECIPES[name].words.split(), f"out={out}"]):
            sys.exit(status)
        shutil.copyfile(Path(out, "model.ckpt"), CHECKPOINTS / f"{name}.ckpt")
        metrics = json.loads(Path(out, "metrics.json").read_bytes())
    if not (model := zoo.load(name)).traits.scale_free:
        return metrics
    if model.schema.data == "outbreaks":  # the hashes of its rows would outweigh the network, and match no real ones
        model.seen = []
        model.save(CHECKPOINTS / f"{name}.ckpt")
    return calibrated(name)


def calibrated(name: str) -> dict[str, float | None]:
    model = zoo.load(name)
    if isinstance(model, ScaleFree):  # its distribution is its own
        model.adopt(data := SeriesData("ilinet", week_end=True))
        return evaluate(model, data).metrics
    data = SeriesData(model.schema.data)
    model.seen = [fingerprint(data)]
    model.calibration = calibrate(model, Evidence.of(model, TrainingData(model.schema, data.before_test())))
    model.save(CHECKPOINTS / f"{name}.ckpt")
    paths = score_paths(model, data)
    return (paths.metrics if paths else {}) | evaluate(zoo.load(name), data).metrics


if __name__ == "__main__":
    make = calibrated if "--keep-weights" in sys.argv else trained
    for name in [word for word in sys.argv[1:] if word != "--keep-weights"] or RECIPES:
        (CHECKPOINTS / f"{name}.md").write_text(card(name, RECIPES[name], make(name)), encoding="utf-8")
