"""Other libraries' tables as pandas tables, with no value changed on the way.

Polars, PyArrow and GeoPandas are optional, so their objects are recognised without importing them.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows

GEOMETRY = ("geometry x", "geometry y")  # the columns that a GeoDataFrame's points become

# The significant digits kept of the size of an angular unit. Rounding to them makes a degree exactly 1.
_UNIT_DIGITS = 13


def _library_of(value: object) -> str:
    """Return the name of the package that defines a value's type."""
    return type(value).__module__.split(".")[0]


def as_table(data: Any, name: str) -> pd.DataFrame:
    """Return a user's table as a pandas DataFrame that can be added to without changing the caller's.

    `name` is what errors call the table.
    """
    library = _library_of(data)
    if library == "polars":
        if hasattr(data, "collect"):  # a LazyFrame
            data = data.collect()
        return pd.DataFrame({column.name: _from_polars(column) for column in data})  # to_pandas would need pyarrow
    if library == "pyarrow" and hasattr(data, "column_names"):
        data = data.to_pandas(types_mapper=pd.ArrowDtype)
    if isinstance(data, Mapping):
        return _from_mapping(data)

    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            repeated = data.columns[data.columns.duplicated()]
            raise ValueError(f"{name} has several columns named '{repeated[0]}'")
    elif not _is_record_array(data):
        raise TypeError(f"{name} must be a pandas, Polars or GeoPandas table; got {type(data).__name__}")
    return pd.DataFrame(data).copy(deep=False)


def _is_record_array(data: object) -> bool:
    """Return whether this is a NumPy array with named fields."""
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def has_index(data: object) -> bool:
    """Return whether the rows of a user's table have labels that the user chose."""
    if isinstance(data, pd.DataFrame):
        return True
    return isinstance(data, Mapping) and any(isinstance(column, pd.Series) for column in data.values())


def _from_mapping(data: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Return a dict of columns as a table, with its Series aligned in the order of the first of them.

    pandas would sort the Series by their labels, and so move them away from the lists beside them.
    """
    index = None
    for column in data.values():
        if not isinstance(column, pd.Series):
            continue
        if index is None:
            index = column.index
        elif not index.equals(column.index):
            new_labels = column.index.difference(index, sort=False)
            index = index.append(new_labels)
    columns = {name: _with_exact_integers(column) for name, column in data.items()}
    return pd.DataFrame(columns, index=index)


def _with_exact_integers(values: Any) -> Any:
    """Return a user's column in a container whose integers pandas leaves as they are.

    pandas would turn integers beside a null into floats, which cannot tell 64-bit ids apart.
    """
    library = _library_of(values)
    if library == "polars":
        return pd.Series(_from_polars(values)).array
    if library == "pyarrow":
        return pd.arrays.ArrowExtensionArray(values)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return pd.arrays.IntegerArray(values.data, mask=np.ma.getmaskarray(values))
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in ("integer", "integer-na"):
        return np.array(values, object)
    return values


def _from_polars(column: Any) -> pd.Categorical | pd.Series | np.ndarray:
    """Return the values of a user's Polars Series, keeping categories, time zones and every digit of integers."""
    dtype = column.dtype
    if hasattr(dtype, "categories"):
        is_enum = hasattr(dtype.categories, "to_list")  # only an Enum lists its categories, and in an order
        categories = dtype.categories.to_list() if is_enum else None
        return pd.Categorical(column.to_list(), categories=categories, ordered=is_enum)
    if getattr(dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC")

    # NumPy has neither missing integers nor integers of 128 bits.
    would_lose_digits = dtype.is_integer() and (column.null_count() > 0 or "128" in str(dtype))
    if dtype.is_nested() or would_lose_digits:
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def without_arrow(values: pd.Series) -> pd.Series:
    """Return a column with Arrow's dictionaries and times converted to pandas' own types."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    arrow = values.array.__arrow_array__()
    converted = values
    is_dictionary = hasattr(arrow.type, "index_type")
    if is_dictionary:
        categories = None
        if arrow.type.ordered:
            categories = arrow.combine_chunks().dictionary.drop_null().to_pylist()
        converted = pd.Categorical(np.array(arrow.to_pylist(), object), categories, ordered=arrow.type.ordered)
    elif values.dtype.kind in "mM":
        converted = arrow.to_pandas().array
    return pd.Series(converted, index=values.index, name=values.name)


def has_geometry(data: object) -> bool:
    """Return whether this is a GeoDataFrame or a GeoSeries.

    The class is asked as well as the object, because a plain table shows a column named "crs" as an attribute too.
    """
    return hasattr(type(data), "crs") and hasattr(data, "crs")


def with_geometry(table: pd.DataFrame, data: Any, crs: str | None = None, degrees: bool = True) -> pd.DataFrame:
    """Return the table with the points of the GeoDataFrame `data` added as the two columns of `GEOMETRY`.

    The points are moved to `crs` if one is given. With `degrees`, angles in any other unit are converted to degrees.
    """
    if not has_geometry(data):
        raise TypeError("give sites=[...], the names of the coordinate columns, or use a GeoDataFrame of points")
    if crs is not None and data.crs is None:
        raise ValueError("the new GeoDataFrame has no CRS, but the fitted one had; give it one with set_crs")
    points = data.geometry if crs is None else data.geometry.to_crs(crs)
    is_other_shape = (points.geom_type.notna() & (points.geom_type != "Point")).to_numpy()
    if is_other_shape.any():
        raise ValueError(f"the geometry is not a point in {first_rows(is_other_shape)}; use data.centroid for areas")

    unit = 1.0
    if degrees and points.crs is not None and points.crs.is_geographic:
        radians_per_unit = points.crs.axis_info[0].unit_conversion_factor
        unit = float(f"{np.degrees(radians_per_unit):.{_UNIT_DIGITS}g}")
    x_name, y_name = GEOMETRY
    return table.assign(**{x_name: unit * points.x.to_numpy(), y_name: unit * points.y.to_numpy()})
