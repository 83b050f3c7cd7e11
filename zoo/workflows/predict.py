"""`zoo predict`: the steps after the data's end, as CSV."""

import io
import logging
import sys

from datamodules.errors import UserError
from datamodules.reading import write_csv
from zoo.evaluation.hub import to_hub
from zoo.metrics.quantiles import HUB_LEVELS
from zoo.workflows.folder import output_file
from zoo.workflows.parts import Config, fitted_model, reading_arguments, wants_hub

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    out = config["out"] and output_file(config)
    model, (data, options) = fitted_model(config), reading_arguments(config)
    asked = {key: config[key] for key in ("quantiles", "threshold") if config[key] is not None}
    if hub := wants_hub(config):
        asked.setdefault("quantiles", HUB_LEVELS)
    if config["peak"] and asked:
        raise UserError("peak=true takes no quantiles, threshold or format. Its interval follows level=.")
    table = (model.peak if config["peak"] else model.predict)(
        data, config["horizon"], config["level"], **asked, **options
    )
    table = to_hub(table, config["hub_target"]) if hub else table
    if out:
        write_csv(table, out)
    else:
        write_csv(table, text := io.StringIO())
        _print_exactly(text.getvalue())


def _print_exactly(text: str) -> None:
    """A message may be spelled approximately, but not the names in a table."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        log.warning("The table is written in UTF-8, because %s cannot spell its names.", sys.stdout.encoding)
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)
