"""Opens an SBML file, and refuses by name what a model cannot express."""

import re
from typing import Any
from xml.parsers import expat

from ...base import files, limits
from ...base.errors import InputError, import_extra, listed, warn
from ...base.records import require

_DEEPEST = 4 * limits.EXPRESSION_DEPTH  # levels of XML; on many more, libSBML would overflow its stack
_MOST_CHILDREN = limits.EXPRESSION_LENGTH // 2  # of an operator, which libSBML nests two by two
_PACKAGE = re.compile(r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DRAWINGS = {"layout", "render"}
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")


def read_document(path: files.PathLike) -> Any:
    """libSBML's document. Raises an `InputError` if it is no SBML, or holds what cannot be expressed."""
    libsbml = import_extra("libsbml", "sbml")
    text = files.decode(files.read_bytes(path, limits.MODEL_BYTES))
    text = _DECLARATION.sub("", text, count=1) if _DECLARATION.match(text) else text
    text, packages = _core_of(text, _inspected(text))
    if used := listed(sorted(packages - _DRAWINGS)):
        raise InputError(
            f"it uses the SBML package {used}. Only core SBML is read, so flatten or convert it."
        )
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise InputError(
                f"line {error.getLine()}: {error.getShortMessage()}. Correct it, as an SBML validator says."
            )
    require(document.getModel() is not None, "it holds no SBML model. Check the file.")
    require(document.getLevel() > 1, "it is SBML Level 1. Convert it to Level 2 or 3.")
    _require_expressible(document.getModel())
    if packages:
        warn(f"{path}: its {listed(sorted(packages))} only describes a diagram, and is not kept.")
    if document.getModel().getNumConstraints():
        warn(f"{path}: its constraints change no equation, and are not checked.")
    return document


def _inspected(text: str) -> set[str]:
    """The packages that the text declares. Nothing that it refers to is ever loaded."""
    parser = expat.ParserCreate()
    packages: set[str] = set()
    children = [0]

    def refuse(*_: object) -> None:
        raise InputError("it has a document type or entities, which are not read. Remove the <!DOCTYPE>.")

    def enter(name: str, attributes: dict[str, str]) -> None:
        limits.check(len(children), _DEEPEST, "the depth of its XML", "Split the formula into rules.")
        children[-1] += 1
        children.append(0)
        packages.update(found[1] for value in attributes.values() if (found := _PACKAGE.fullmatch(value)))

    def leave(name: str) -> None:
        count = children.pop()
        if name.rpartition(":")[2] == "apply":
            limits.check(count, _MOST_CHILDREN, "the number of terms in a formula", "Split it into rules.")

    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    _parse(parser, text)
    return packages


def _core_of(text: str, declared: set[str]) -> tuple[str, set[str]]:
    """The text without the packages' elements and attributes, on the same lines, and the packages that it used.

    A diagram counts as used once it is declared. Any other package does only if it has an element or an attribute.
    """
    if not declared:
        return text, declared
    parser = expat.ParserCreate(namespace_separator=" ")
    data = bytearray(text.encode())
    used = declared & _DRAWINGS
    opened: list[tuple[int, bool]] = []  # where each open element starts, and whether it is a package's
    prefixes = []

    def blank(start: int, stop: int) -> None:
        data[start:stop] = re.sub(rb"[^\n]", b" ", data[start:stop])

    def package_of(name: str) -> str | None:
        found = _PACKAGE.fullmatch(name.rpartition(" ")[0])
        return found[1] if found else None

    def enter(name: str, attributes: dict[str, str]) -> None:
        names = [name, *(key for key in attributes if opened or not key.endswith(" required"))]
        used.update(filter(None, map(package_of, names)))
        opened.append((parser.CurrentByteIndex, bool(package_of(name))))

    def leave(name: str) -> None:
        start, is_foreign = opened.pop()
        if is_foreign and not any(own for _, own in opened):
            tag = _TAG.match(data, start)
            assert tag
            blank(
                start, tag.end() if tag[0].endswith(b"/>") else data.index(b">", parser.CurrentByteIndex) + 1
            )

    def declare(prefix: str | None, uri: str | None) -> None:
        if prefix and _PACKAGE.fullmatch(uri or ""):
            prefixes.append(re.escape(prefix.encode()))

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.StartNamespaceDeclHandler = declare
    _parse(parser, text)
    for prefix in set(prefixes):
        attribute = rb"""\s(?:xmlns:%b|%b:[\w.-]+)\s*=\s*(?:"[^"]*"|'[^']*')""" % (prefix, prefix)
        for found in re.finditer(attribute, bytes(data)):
            blank(*found.span())
    return data.decode(), used


def _require_expressible(model: Any) -> None:
    require(
        not any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "it has an algebraic rule, which a model cannot hold. Solve it for a variable, as an assignment rule.",
    )
    fast = [own.getId() for own in model.getListOfReactions() if own.isSetFast() and own.getFast()]
    require(
        not fast,
        f"it has fast reactions ({listed(fast, 4)}), which a model cannot hold. Give them a large rate.",
    )


def _parse(parser: expat.XMLParserType, text: str) -> None:
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"it is not well-formed XML: {error}. Check the file.") from None
