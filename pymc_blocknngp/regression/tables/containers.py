"""Other libraries' tables as pandas tables, with no value changed on the way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows

GEOMETRY = ("geometry x", "geometry y")  # the columns that a GeoDataFrame's points become


def as_table(data: Any, name: str) -> pd.DataFrame:
    """A pandas DataFrame that can be added to without changing the caller's."""
    library = type(data).__module__.split(".")[0]
    if library == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})  # to_pandas would need pyarrow
    if library == "pyarrow" and hasattr(data, "column_names"):
        data = data.to_pandas(types_mapper=pd.ArrowDtype)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if not isinstance(data, pd.DataFrame) and not getattr(getattr(data, "dtype", None), "names", None):
        raise TypeError(f"{name} must be a pandas, Polars or GeoPandas table; got {type(data).__name__}")
    if isinstance(data, pd.DataFrame) and data.columns.has_duplicates:
        raise ValueError(f"{name} has several columns named '{data.columns[data.columns.duplicated()][0]}'")
    return pd.DataFrame(data).copy(deep=False)


def has_index(data: Any) -> bool:
    """Whether the rows have labels of the user's own."""
    return isinstance(data, pd.DataFrame) or (
        isinstance(data, Mapping) and any(isinstance(each, pd.Series) for each in data.values())
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Series are aligned in the order of the first, where pandas would sort them away from the lists beside them."""
    index = None
    for each in data.values():
        if isinstance(each, pd.Series) and (index is None or not index.equals(each.index)):
            index = each.index if index is None else index.append(each.index.difference(index, sort=False))
    return pd.DataFrame({name: _exact(each) for name, each in data.items()}, index)


def _exact(values: Any) -> Any:
    """pandas would turn integers beside a null into floats, which cannot tell 64-bit ids apart."""
    library = type(values).__module__.split(".")[0]
    if library == "polars":
        return pd.Series(_from_polars(values)).array
    if library == "pyarrow":
        return pd.arrays.ArrowExtensionArray(values)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in ("integer", "integer-na"):
        return np.array(values, object)
    return values


def _from_polars(column: Any) -> Any:
    dtype = column.dtype
    if hasattr(dtype, "categories"):
        is_enum = hasattr(dtype.categories, "to_list")
        return pd.Categorical(column.to_list(), dtype.categories.to_list() if is_enum else None, ordered=is_enum)
    if getattr(dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC")
    if dtype.is_nested() or (dtype.is_integer() and (column.null_count() or "128" in str(dtype))):
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def without_arrow(values: pd.Series) -> pd.Series:
    """Arrow's dictionaries and times in pandas' own types."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    arrow, found = values.array.__arrow_array__(), values
    if hasattr(arrow.type, "index_type"):
        order = arrow.combine_chunks().dictionary.drop_null().to_pylist() if arrow.type.ordered else None
        found = pd.Categorical(np.array(arrow.to_pylist(), object), order, ordered=arrow.type.ordered)
    elif values.dtype.kind in "mM":
        found = arrow.to_pandas().array
    return pd.Series(found, values.index, name=values.name)


def has_geometry(data: Any) -> bool:
    """Whether it is a GeoDataFrame or a GeoSeries. A plain table shows a column named "crs" as an attribute too."""
    return hasattr(type(data), "crs") and hasattr(data, "crs")


def with_geometry(table: pd.DataFrame, data: Any, crs: str | None = None, degrees: bool = True) -> pd.DataFrame:
    """The table with a GeoDataFrame's points as two columns, moved to `crs` if one is given; angles in `degrees`."""
    if not has_geometry(data):
        raise TypeError("give sites=[...], the names of the coordinate columns, or use a GeoDataFrame of points")
    if crs is not None and data.crs is None:
        raise ValueError("the new GeoDataFrame has no CRS, but the fitted one had; give it one with set_crs")
    points = data.geometry if crs is None else data.geometry.to_crs(crs)
    if (others := (points.geom_type.notna() & (points.geom_type != "Point")).to_numpy()).any():
        raise ValueError(f"the geometry is not a point in {first_rows(others)}; use data.centroid for areas")
    unit = 1.0
    if degrees and points.crs is not None and points.crs.is_geographic:
        unit = float(f"{np.degrees(points.crs.axis_info[0].unit_conversion_factor):.13g}")  # a degree is exactly 1
    return table.assign(**dict(zip(GEOMETRY, (unit * points.x.to_numpy(), unit * points.y.to_numpy()), strict=True)))
