"""The curves in a file's table `characteristic`, rebuilt from their points without importing what the file names."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class StoredCurve:
    """Gives the values of pandapower's Characteristic or SplineCharacteristic. It is decoded only when called."""

    stored: Any

    def __call__(self, x: float) -> float:
        from scipy.interpolate import PchipInterpolator, interp1d

        content = self.stored["_object"]
        fields = dict(json.loads(content) if isinstance(content, str) else content)
        xs, ys = (np.array(unwrapped(fields[name]), dtype=float) for name in ("x_vals", "y_vals"))
        if self.stored["_class"] == "Characteristic":
            return float(np.interp(x, xs, ys))
        if self.stored["_class"] != "SplineCharacteristic":
            raise ValueError("not a known kind of curve")
        options = dict(fields.get("kwargs", fields))  # early files keep them beside the points
        if fields.get("interpolator_kind") == "Pchip":
            return float(PchipInterpolator(xs, ys, extrapolate=options.get("extrapolate"))(x))
        outside = unwrapped(options.get("fill_value", "extrapolate"))
        outside = tuple(outside) if isinstance(outside, list) else outside
        return float(interp1d(xs, ys, options.get("kind", "quadratic"), bounds_error=False, fill_value=outside)(x))


def unwrapped(value: Any) -> Any:
    """Arrays, tuples, Series and numpy's scalars come wrapped with the name of their class."""
    if isinstance(value, dict):
        content = value["_object"]
        return json.loads(content)["data"] if value.get("_class") == "Series" else unwrapped(content)
    return [unwrapped(item) for item in value] if isinstance(value, list) else value
