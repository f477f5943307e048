"""The part of a plugin file that one registered kernel, scheme or analysis depends on.

Only that part enters its checksum, so that editing a comment or an analysis solves no run again.
A statement is left out only if it surely cannot matter.
"""

import ast

# With these, code can reach a name without spelling it out, so then the whole file counts.
REFLECTION = {"globals", "vars", "locals", "eval", "exec", "modules", "__import__", "__globals__"}


def relevant_text(source: str, line: int) -> str:
    """The code that may bear on what the top-level statement at this line registers."""
    statements = _without_docstrings(ast.parse(source)).body
    kept = {each for each in statements if _spans(each, line) or not _only_defines(each)}
    while True:
        used = {name for each in kept for name in _mentioned(each)}
        if used & REFLECTION:
            kept = set(statements)
        if not (more := {each for each in statements if _defined(each) & used} - kept):
            return "\n".join(ast.unparse(each) for each in statements if each in kept)
        kept |= more


def _spans(statement: ast.stmt, line: int) -> bool:
    first = min(node.lineno for node in ast.walk(statement) if hasattr(node, "lineno"))
    return first <= line <= (statement.end_lineno or first)


def _without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef):
            node.body = [each for each in node.body if not _is_docstring(each)]
    return tree


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _only_defines(statement: ast.stmt) -> bool:
    """Whether a statement only defines or registers a name, and so has no other effect."""
    match statement:
        case ast.Import(names) | ast.ImportFrom(_, names):
            return all(alias.name != "*" for alias in names)
        case ast.FunctionDef(args=arguments, decorator_list=[]):
            return not _calls(arguments)
        case ast.Assign(targets, value):
            plain = all(isinstance(target, ast.Name) for target in targets)
            return plain and not _calls(value)
        case ast.Expr(ast.Call(function, arguments, keywords)):
            registers = ast.unparse(function).rpartition(".")[2].startswith("register_")
            return registers and not any(map(_calls, [*arguments, *keywords]))
    return False


def _calls(node: ast.AST) -> bool:
    """Whether evaluating this calls anything. A lambda's body is not evaluated with it."""
    if isinstance(node, ast.Lambda):
        return _calls(node.args)
    return isinstance(node, ast.Call | ast.NamedExpr) or any(
        map(_calls, ast.iter_child_nodes(node))
    )


def _defined(statement: ast.stmt) -> set[str]:
    """The global names that a statement binds."""
    match statement:
        case ast.Import(names) | ast.ImportFrom(_, names):
            return {(alias.asname or alias.name).partition(".")[0] for alias in names}
        case ast.FunctionDef(name):
            return {name}
        case ast.Assign(targets):
            return {target.id for target in targets if isinstance(target, ast.Name)}
    return set()


def _mentioned(statement: ast.stmt) -> set[str]:
    """The names that a statement uses, and any attribute by which it could reach others."""
    nodes = list(ast.walk(statement))
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)} & REFLECTION
    return {node.id for node in nodes if isinstance(node, ast.Name)} | attributes
