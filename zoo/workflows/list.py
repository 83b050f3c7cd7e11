"""`zoo list`: what can be named."""

from collections.abc import Mapping
from typing import Any

from zoo.resources import choices, header, pretrained


def run(config: Mapping[str, Any]) -> None:
    titles = {"model": "Models", "data": "Data sets", "experiment": "Experiments"}
    sections = {
        f"{title} ({group}=NAME)": {name: header(path)[0] for name, path in choices(group).items() if name != "file"}
        for group, title in titles.items()
    }
    # The third line of a card, after its title, says what the model forecasts.
    sections["Pretrained models (checkpoint=NAME)"] = {
        name: path.with_suffix(".md").read_text(encoding="utf-8").splitlines()[2] for name, path in pretrained().items()
    }
    for title, entries in sections.items():
        print(title, *(f"  {name:<23}{text}" for name, text in entries.items()), sep="\n", end="\n\n")
