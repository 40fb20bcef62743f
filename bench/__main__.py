"""Run a benchmark: print each figure beside its target, and exit 1 if one is missed.

A benchmark is a module here with a function ``run`` that yields figures. If that has a
parameter, it is given the words after the benchmark's name.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path

from bench.harness import Figure
from gpuloc.core.errors import GpulocError, InputError


def benchmarks() -> dict[str, str]:
    """Return the name and summary of each benchmark, without importing any."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "run" for node in module.body):
            found[path.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def show(figures: Iterable[Figure]) -> int:
    """Print figures as they come, and return the exit code."""
    verdicts = []
    for figure in figures:
        verdict = "" if not figure.target else "ok" if figure.holds else "MISSED"
        value = f"{figure.value:.0f}" if abs(figure.value) >= 1000 else f"{figure.value:.3g}"
        row = f"{figure.name:<64} {value:>8} {figure.unit:<8} {figure.target:<14} {verdict:<6}"
        print(f"{row} {figure.note}".rstrip(), flush=True)
        verdicts.append(verdict)
    print(f"Targets held: {verdicts.count('ok')}; missed: {verdicts.count('MISSED')}.")
    return int("MISSED" in verdicts or not verdicts)


def main(arguments: list[str]) -> int:
    known = benchmarks()
    if not arguments or arguments[0] not in known:
        print("Usage: python -m bench NAME\n")
        for name, summary in known.items():
            print(f"  {name:<12} {summary}")
        return 0 if arguments in ([], ["-h"], ["--help"]) else 2
    name, *rest = arguments
    try:
        benchmark = importlib.import_module(f"bench.{name}").run
        if inspect.signature(benchmark).parameters:
            return show(benchmark(rest))
        if rest:
            raise InputError(f"{name} takes no arguments.")
        return show(benchmark())
    except GpulocError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
