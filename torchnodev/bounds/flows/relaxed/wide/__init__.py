"""The steps of the relaxed flow for wide fields, which form no transition matrices.

The field's own layers are applied to the set's generators. Generators are columns here, since a
layer then moves whole rows of memory. docs/wide_flow.md has the derivation.
"""
