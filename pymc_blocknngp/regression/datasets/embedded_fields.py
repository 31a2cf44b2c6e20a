"""Giving the fields that have a barrier their coordinates."""

import numpy as np

from pymc_blocknngp.regression.barriers.embedding import Embedding
from pymc_blocknngp.regression.barriers.water import polygons_of
from pymc_blocknngp.regression.datasets.georeference import east_and_north, fitted_crs
from pymc_blocknngp.regression.datasets.study import Data


def embed_fields(data: Data) -> None:
    """Make one embedding for each barrier, from the sites of all the responses whose fields have it."""
    fields = {label: field for dataset in data.datasets for label, field in dataset.declaration.fields.items()}
    embeddings: dict[tuple[int, int, tuple[str, ...]], Embedding] = {}
    for label, field in fields.items():
        if field.barrier is None and field.domain is None:
            continue
        holders = [dataset for dataset in data.datasets if label in dataset.declaration.fields]
        key = id(field.barrier), id(field.domain), tuple(dataset.prefix for dataset in holders)
        if key not in embeddings:
            roles = holders[0].roles
            is_domain = field.barrier is None
            is_north_first = len(roles.sites) == 2 and east_and_north(roles) != list(roles.sites)
            crs = "EPSG:4326" if roles.lonlat else fitted_crs(roles)
            polygons = polygons_of(field.domain if is_domain else field.barrier, crs, is_north_first)
            sites = np.vstack([dataset.rows.sites for dataset in holders])
            embeddings[key] = Embedding.around(sites, polygons, is_domain, roles.lonlat)
        for dataset in holders:
            dataset.use_embedding(label, embeddings[key])
