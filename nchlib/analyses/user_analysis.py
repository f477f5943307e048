"""Users' analyses: a function of the study's dataset, given all that a built-in one gets."""

import inspect
import json
from collections.abc import Callable, Iterator
from typing import Any

from nchlib.analyses.analysis import ANALYSES, Analysis, Products, Request
from nchlib.analyses.lazy_imports import Figure, Results, Table, lines, marks, pd, style
from nchlib.case.values import spelling
from nchlib.errors import InputError, excerpt
from nchlib.registry import new_name

# The rules and files of a study. A user's name wins over any that a later release builds in.
RESERVED = """
    all default plan solve run_file collect runs summary study references aside logs benchmarks
    coarsening convergence domain_length energy kernel local_limit pfhub pfhub_upload probes
    snapshots space_convergence stability structure_factor timing work_precision
"""
MOST_PANELS = 6


def register_analysis(name: str, function: Callable[..., Any]) -> None:
    """Make `analyses: [name]` call `function(study, **options)`, with `open_study`'s dataset.

    It returns a DataFrame, or that and a Figure. Each row is marked with the worst verdict on the
    runs that agree with its swept keys. With no figure, its columns are drawn against those keys.
    The first paragraph of the docstring is the caption.

    >>> register_analysis("peak", lambda study: study.phi_last.max(["x", "y"]).to_dataframe())
    """
    name = new_name("analysis", name, RESERVED.split(), function)
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters:
        raise InputError(f"analysis {excerpt(name)}: its function must take the study")
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    spelled = {spelling(each.name): each.name for each in named}

    def needs(request: Request) -> Iterator[str]:
        for each in named:
            if each.default is each.empty and spelling(each.name) not in request.options:
                yield f"needs an option; write it as `{name}: {{{each.name}: ...}}`"

    def make(results: Results, study: Any, /, **options: Any) -> Products:
        options = {spelled.get(key, key): value for key, value in options.items()}
        with style.users_defaults():
            table, figure = _products(name, function(study, **options))
        table = marks.with_verdicts(table, results.runs)
        yield name, table
        yield name, figure or _draw(results, table)

    caption = (inspect.getdoc(function) or f"Your analysis `{name}`.").split("\n\n")[0]
    analysis = Analysis({name: caption}, {name: caption}, [needs], dict.fromkeys(spelled, _plain))
    analysis.make, analysis.is_users = make, True
    if any(each.kind == each.VAR_KEYWORD for each in parameters):
        analysis.other_options = _plain
    ANALYSES.own[name] = analysis


def _plain(value: Any) -> Any:
    """As the job will see it."""
    return json.loads(json.dumps(value, default=str))


def _products(name: str, returned: Any) -> tuple[Table, Figure | None]:
    from matplotlib.figure import Figure

    table, figure = (
        returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
    )
    table = table.to_frame(table.name or name) if isinstance(table, pd.Series) else table
    drawn = figure if isinstance(figure, Figure) else getattr(figure, "figure", figure)
    if not isinstance(table, pd.DataFrame) or not (drawn is None or isinstance(drawn, Figure)):
        found = " and ".join(type(each).__name__ for each in (table, figure) if each is not None)
        cure = "; call .to_dataframe() on it" * hasattr(table, "to_dataframe")
        raise InputError(
            f"analyses: `{name}` must return a DataFrame, or that and a Figure, "
            f"not {found or 'None'}{cure}"
        )
    return _flat(name, table), drawn


def _flat(name: str, table: Table) -> Table:
    """With its index as columns, unless that only counts the rows."""
    table = table.set_axis([_heading(column) for column in table.columns], axis="columns")
    if twice := table.columns[table.columns.duplicated()].tolist():
        raise InputError(f"analyses: `{name}` has two columns {excerpt(twice[0])}; rename one")
    index = table.index
    counts = index.names == [None] and pd.api.types.is_integer_dtype(index)
    repeated = [level for level in index.names if level in table.columns]
    if counts or len(repeated) == index.nlevels:
        return table.reset_index(drop=True)
    return (table.droplevel(repeated) if repeated else table).reset_index()


def _heading(column: Any) -> str:
    parts = column if isinstance(column, tuple) else [column]
    return " ".join(str(part) for part in parts if part != "")


def _draw(results: Results, table: Table) -> Figure:
    """Each column of numbers against time, or else against a swept key."""
    keys = [key for key in ("time", "t", *results.plan.swept) if key in table]
    numeric = [str(column) for column in table.select_dtypes(["number", "bool"]).columns]
    varied = [key for key in keys if table[key].nunique() > 1]
    x = next(iter([key for key in varied if key in numeric] or varied or table.columns))
    shown = [column for column in numeric if column not in (x, *keys)][:MOST_PANELS]
    figure, axes = style.panels(len(shown) or 1)
    if not shown or table.empty:
        axes[0].set_axis_off()
        axes[0].set_title("nothing to draw; see the table")
        return figure
    families = lines.Lines(table, [key for key in keys if key != x], results.scheme)
    rows = families.table
    rows = rows.sort_values(x) if x in numeric else rows.assign(**{x: rows[x].map(style.literal)})
    for axis, y in zip(axes, shown, strict=True):
        look = {} if x in numeric else {"ls": "", "dashes": False}
        families.draw(axis, rows.astype({y: float}), x, y, markers=families.markers, **look)
        marks.points(axis, rows, x, y)
        axis.set(xlabel=style.SYMBOLS.get(x, style.literal(x)), ylabel=style.literal(y))
    return families.finish(figure)
