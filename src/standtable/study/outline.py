"""Walking the schema: which section lies under which key."""

from collections.abc import Iterator
from typing import Any, get_args, get_origin

from standtable.study.section import Section


def section_in(annotation: Any) -> tuple[type[Section], int] | None:
    """The section that a field holds, and through how many lists or mappings of names."""
    if get_origin(annotation) is None:
        is_section = isinstance(annotation, type) and issubclass(annotation, Section)
        return (annotation, 0) if is_section else None
    for argument in get_args(annotation):
        if found := section_in(argument):
            return found[0], found[1] + (get_origin(annotation) in (dict, list))
    return None


def section_at(root: type[Section], key: tuple[str | int, ...]) -> type[Section] | None:
    """The section whose keys are written under `key`, if they are not the user's own names."""
    if not key:
        return root
    field = root.fields_by_key().get(str(key[0]))
    found = section_in(field.annotation) if field else None
    if found is None or len(key) <= found[1]:
        return None
    return section_at(found[0], key[1 + found[1] :])


def all_sections(root: type[Section], prefix: str = "") -> Iterator[tuple[str, type[Section]]]:
    """Every section with its dotted key, in which NAME stands for a name that the user chooses."""
    yield prefix, root
    for name, field in root.fields_by_key().items():
        if found := section_in(field.annotation):
            is_list = "list[" in str(field.annotation) and "dict[" not in str(field.annotation)
            key = f"{prefix}.{name}".lstrip(".") + ("[]" if is_list else ".NAME") * found[1]
            yield from all_sections(found[0], key)
