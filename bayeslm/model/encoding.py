"""Lets ``params`` carry the occasions and covariate scales that give its numbers their meaning."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

from bayeslm.parts.schema import Schema

if TYPE_CHECKING:
    import xarray as xr

_KEY = "encoding"


def with_encoding(params: xr.Dataset, schema: Schema) -> xr.Dataset:
    params.attrs[_KEY] = json.dumps(schema.to_dict())
    return params


def encoding_of(params: object) -> Schema | None:
    text = getattr(params, "attrs", {}).get(_KEY)
    return None if text is None else Schema.from_dict(json.loads(text))
