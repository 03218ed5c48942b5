"""The data model that every reader produces and every writer consumes.

A `SkyMap` has `Column`s, and each column has a `Source`, which reads the values of any rectangle of a facet on demand.
"""
