"""Python functions as hazards.

A function is traced once. Its arithmetic on scalars becomes an ordinary expression, which every
analysis can read. Whatever else it computes becomes an `Opaque` operator, which JAX evaluates and
bounds. Each number in its arrays is a further parameter of the wiring, a *coefficient*, so the
engines differentiate by those as by any other.
"""
