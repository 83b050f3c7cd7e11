"""`zoo predict`: the steps after the data's end, as CSV."""

import sys

from datamodules.errors import UserError
from datamodules.reading import write_csv
from zoo.storage.registry import load
from zoo.workflows.folder import output_file
from zoo.workflows.parts import Config, reading_arguments


def run(config: Config) -> None:
    if config["checkpoint"] is None:
        raise UserError("Give checkpoint=PATH, or the name of a pretrained model from `zoo list`.")
    out = config["out"] and output_file(config)
    model, (data, options) = load(config["checkpoint"]), reading_arguments(config)
    write_csv(model.predict(data, config["horizon"], config["level"], **options), out or sys.stdout)
