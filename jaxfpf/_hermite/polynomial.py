"""The polynomial sensor."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arguments import arguments
from .._numerics.indexing import sum_into
from .._types import Numbers
from .basis import products
from .tables import Table
from .tracing import trace


@final
class Polynomial(eqx.Module):
    """A polynomial map hⱼ(x) = Σ a_jq x^q, which the mixture gains solve exactly.

    Build one with `Polynomial.from_function`. Call it as `h(x)`, or as the model function
    `h(t, x, u)`. `coefficients` holds the non-zero a_jq, by degree and then by output.
    """

    coefficients: Float[Array, " terms"]
    _table: Table = eqx.field(static=True)

    @property
    def table(self) -> Table:
        return self._table

    @staticmethod
    def from_function(f: Callable[[Array], Numbers], dim: int) -> "Polynomial":
        """The polynomial that `f(x)` computes for x of shape (`dim`,).

        `f` may index, slice, add, multiply, take whole powers and apply constant matrices, and
        may return a scalar, a vector or a list. Any other operation is refused by name.
        """
        outputs = trace(f, arguments.count(dim, "dim"))
        values = {(j, m): c for j, output in enumerate(outputs) for m, c in output.terms.items()}
        values = values or {(0, ()): 0.0}
        table = Table(int(dim), len(outputs), values)
        coefficients = [values[term] for term in table.terms]
        return Polynomial(arguments.parameter(coefficients, "f's coefficients"), table)

    def __call__(self, *args: PyTree) -> Float[Array, " m"]:
        x = jnp.asarray(args[1] if len(args) == 3 else args[0])
        table = self.table
        if x.shape != (table.dim,):
            raise ValueError(
                f"This Polynomial has dim={table.dim}, but the state's shape is {x.shape}."
            )
        terms = self.coefficients * products(x * 1.0, None, table.factors)
        return sum_into(terms, table.output, table.outputs)
