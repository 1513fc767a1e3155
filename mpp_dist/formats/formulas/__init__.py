"""The formula language of `[formulas]` and of the table reader. Formulas are parsed, never passed to `eval`.

`syntax` turns text into a tree, which `arithmetic` computes. `formula_set` holds a study's formulas, which
may use each other. Slots import all of it, so it needs the standard library only.
"""
