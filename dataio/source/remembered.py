"""The expressions that earlier results remember, in a job that reads those results."""

import dataclasses
from collections.abc import Sequence

from freqbeam.algorithms.errors import MismatchError
from freqbeam.algorithms.keys.derivation import split_definition
from freqbeam.dataio.discovery.result_files import Result
from freqbeam.dataio.expressions.expressions import parse_expressions
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.model.read_spec import Applied, ReadSpec


def under_their_expressions(spec: ReadSpec, results: Sequence[Result], has_data: bool) -> ReadSpec:
    """The spec with the definitions of the results' key columns, which their rows already have.

    Raises MismatchError where one name would stand for two things. `where` may differ.
    """
    if not any(result.rules.derivation for result in results):
        return spec
    first, *others = results
    theirs = _definitions(spec, first)
    for other in others:
        if set(_definitions(spec, other)) != set(theirs):
            raise _mismatch(first.folder, theirs, other.folder, _definitions(spec, other))

    files = spec.files
    missing = [one for one in theirs if one not in files.definitions]
    own_names = [split_definition(one)[0] for one in files.definitions]
    is_redefined = any(matching(split_definition(one)[0], own_names) for one in missing)
    if is_redefined or (missing and has_data):
        raise _mismatch(first.folder, theirs, "this job", files.definitions)
    applied = tuple(
        Applied(result.folder, result.rules.derivation.where, theirs) for result in results
    )
    files = dataclasses.replace(files, define=(*missing, *files.definitions))
    return dataclasses.replace(spec, files=files, applied=applied)


def _definitions(spec: ReadSpec, result: Result) -> tuple[str, ...]:
    """Those behind the columns that the job may take from a result."""
    define = result.rules.derivation.define
    if not define:
        return ()
    columns = list(result.key_columns)
    if not spec.files.has_expressions:
        asked = [*spec.files.key, *spec.carried]
        columns = [name for name in columns if matching(name, asked) or not spec.files.key]
    behind = parse_expressions(None, define).definitions_behind(columns)
    return tuple(one for one in define if one in behind)


def _mismatch(a: str, of_a: Sequence[str], b: str, of_b: Sequence[str]) -> MismatchError:
    return MismatchError(
        "{a} and {b} differ in how `define` makes the key ({of_a}; and {of_b})",
        a=a,
        b=b,
        of_a=", ".join(of_a) or "as it is stored",
        of_b=", ".join(of_b) or "as it is stored",
    )
