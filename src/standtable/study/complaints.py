"""Pydantic's errors, in a forester's words."""

import re
from collections import defaultdict
from typing import Any

from pydantic import ValidationError

from standtable.study.document import Key
from standtable.study.outline import all_sections, section_at
from standtable.study.schema import Study
from standtable.study.wording import listed, nearest, quoted

_EXPECTED = {
    "float": "a number",
    "date": "a date, as in 2015-06-30",
    "finite": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "path": "a path",
    "list": "a list, as in [a, b]",
    "tuple": "a list, as in [a, b]",
    "dict": "keys of its own, indented below it",
    "model": "keys of its own, indented below it",
}
_BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


def complaints(error: ValidationError, data: dict[str, Any]) -> list[tuple[Key, str]]:
    """One complaint for each key at fault."""
    by_key = defaultdict(list)
    for detail in error.errors(include_url=False)[:200]:
        by_key[_key(detail, data)].append(detail)
    # Of a union's alternatives, the one that got furthest is the one that the user meant.
    parents = {key[:length] for key in by_key for length in range(len(key))}
    meant = {
        (*key[:-1], _nearest_key(key))
        for key, details in by_key.items()
        if details[0]["type"] == "extra_forbidden"
    }
    return [
        (key, _complaint(key, details))
        for key, details in by_key.items()
        if key not in parents and not (details[0]["type"] == "missing" and key in meant)
    ]


def _key(detail: Any, data: Any) -> Key:
    """The error's place, without the names that Pydantic gives to a union's alternatives."""
    key = []
    for part in detail["loc"]:
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if in_list or (isinstance(data, dict) and part in data):
            key.append(part)
            data = data[part]
    if detail["type"] == "missing" and isinstance(data, dict):
        key.append(detail["loc"][-1])
    return tuple(key)


def _nearest_key(key: Key) -> str | None:
    section = section_at(Study, key[:-1])
    return nearest(str(key[-1]), section.fields_by_key()) if section else None


def _unknown_key(key: Key) -> str:
    section = section_at(Study, key[:-1])
    homes = [home for home, other in all_sections(Study) if key[-1] in other.fields_by_key()]
    close = _nearest_key(key)
    advice = [f"Did you mean {quoted(close)}?"] if close else []
    if homes:
        places = (f"under {home}" if home else "at the top level" for home in homes[:3])
        advice.append(f"This one belongs {' or '.join(places)}; check the indentation.")
    if section and not advice:
        advice.append(f"The keys here are {listed(section.fields_by_key(), 30)}.")
    return " ".join(["unknown key.", *advice])


def _complaint(key: Key, details: list[Any]) -> str:
    kinds, value = [detail["type"] for detail in details], details[0]["input"]
    if "extra_forbidden" in kinds:
        return _unknown_key(key)
    if "value_error" in kinds:
        return f"{details[kinds.index('value_error')]['ctx']['error']}".rstrip(".") + "."
    if "missing" in kinds:
        if section := section_at(Study, key[:-1]):
            field = section.fields_by_key().get(str(key[-1]))
            if field and isinstance(value, dict):
                return f"missing; add it. {' '.join((field.description or '').split())}".strip()
        return "the list is too short. Give all of its values, as in [a, b]."
    wanted = " or ".join(dict.fromkeys(map(_expectation, details)))
    hint = ""
    if isinstance(value, str) and re.fullmatch(r"\d+(,\d+)+", value):
        hint = " Write numbers with a decimal point and no commas."
    elif isinstance(value, str) and kinds == ["literal_error"]:
        close = nearest(value, re.findall(r"'([^']*)'", wanted))
        hint = f" Did you mean {quoted(close)}?" if close else ""
    return f"{_described(value)} will not do; give {wanted}.{hint}"


def _described(value: Any) -> str:
    if isinstance(value, dict):
        return f"a mapping ({listed(value, 3)})" if value else "an empty mapping"
    if isinstance(value, list):
        return f"a list of {len(value)}" if value else "an empty list"
    return "a blank" if value is None else quoted(value)


def _expectation(detail: Any) -> str:
    context = detail.get("ctx", {})
    if detail["type"] == "literal_error":
        return str(context["expected"])
    for bound, words in _BOUNDS.items():
        if bound in context:
            return f"a number {words} {context[bound]:g}"
    if "min_length" in context:
        return f"at least {context['min_length']}"
    if "max_length" in context:
        return f"at most {context['max_length']}"
    if "pattern" in context:
        return f"text of the form {context['pattern']}"
    return _EXPECTED.get(detail["type"].split("_")[0], f"another value ({detail['msg']})")
