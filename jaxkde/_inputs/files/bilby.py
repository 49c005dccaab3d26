"""bilby's result JSON, which is only parsed: the classes that it names are never imported."""

import json
import re

import numpy as np

from jaxkde._inputs.containers.samplers import from_bilby_parts
from jaxkde._inputs.files.source import Source
from jaxkde._inputs.run import Run


def is_json(source: Source) -> bool:
    return re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', source.start) is not None


def _column(values: object) -> np.ndarray:
    plain = isinstance(values, list) and all(isinstance(v, int | float | None) for v in values)
    return np.array(values, np.float64) if plain else np.array(values, object).ravel()


def read_bilby(source: Source) -> Run:
    try:
        with source.bytes() as stream:
            result = json.load(stream)
    except (ValueError, RecursionError) as error:
        raise source.error(f"is not valid JSON: {error}") from None
    try:
        posterior = result["posterior"]["content"]
        priors = {
            name: {"kind": prior["__name__"]} | prior["kwargs"]
            for name, prior in (result.get("priors") or {}).items()
            if isinstance(prior, dict) and "kwargs" in prior
        }
        columns = [(name, _column(values)) for name, values in posterior.items()]
    except (KeyError, TypeError, AttributeError):
        raise source.error("is JSON, but not a bilby result with a posterior") from None
    if len({len(values) for _, values in columns if values.dtype != object}) != 1:
        raise source.error("its posterior is empty, or has columns of different lengths")
    return from_bilby_parts(columns, priors, nested=result.get("nested_samples") is not None)
