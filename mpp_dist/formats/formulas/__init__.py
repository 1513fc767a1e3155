"""The formula language of `[formulas]` and of the table reader. Formulas are parsed, never passed to `eval`.

`syntax` turns text into an `expression`, which is computed in one of the kinds of `arithmetic`. `formula_set`
holds a study's formulas, which may use each other. Slots import all of it, so it needs the standard library
only.
"""
