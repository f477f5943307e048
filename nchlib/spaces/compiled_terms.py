"""The sum of the equation's terms, of which one is evaluated by a compiled loop."""

from typing import Any

from nchlib.equation.equation import Equation
from nchlib.equation.term import NodeByNode, Term
from nchlib.grid import Array
from nchlib.loops.step import History, Weights, combine
from nchlib.transforms.threads import Team


class CompiledTerms:
    """Evaluates a term that works node by node, such as a reaction, in one pass over the levels."""

    def __init__(self, term: Term, at_nodes: NodeByNode, team: Team, loop: Any) -> None:
        self._term, self._at_nodes, self._team, self._loop = term, at_nodes, team, loop
        self._rate = team.blocks.new_field()
        self._rows = [block.ravel() for block in team.blocks.row_blocks(self._rate)]

    @classmethod
    def of(
        cls, equation: Equation, team: Team, depth: int, compiler: Any
    ) -> "CompiledTerms | None":
        """The loop for this equation and so many levels, or None if no term can be compiled."""
        for term in equation.terms:
            if at_nodes := term.node_by_node(equation):
                kinds = tuple(
                    each.ndim > 0 for each in at_nodes.coefficients(equation.case.t_start)
                )
                loop = compiler.compiled_reaction(
                    at_nodes.function, kinds, depth, team.blocks.dtype
                )
                return cls(term, at_nodes, team, loop)
        return None

    def rate(
        self, equation: Equation, levels: History, blocks: list[History], at: Weights, t: float
    ) -> Array:
        """The sum of all terms for this combination of the levels. The next call may overwrite it.

        `blocks` has the same levels, cut into blocks of rows.
        """
        team, coefficients = self._team, self._at_nodes.coefficients(t)
        cut = [team.blocks.row_blocks(each) if each.ndim else None for each in coefficients]

        def on_rows(i: int, _: int) -> None:
            pairs = zip(coefficients, cut, strict=True)
            own = tuple([rows[i].ravel() if rows else float(each) for each, rows in pairs])
            self._loop(blocks[i], at, own, self._rows[i])

        team.map(on_rows, team.rows)
        others = [term for term in equation.terms if term is not self._term]
        phi = combine(levels, at) if any(term.depends_on_phi for term in others) else None
        rest = equation.added_rate(phi, t, others)
        return self._rate if rest is None else rest + self._rate
