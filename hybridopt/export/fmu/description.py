"""An FMU's modelDescription.xml."""

from collections import Counter
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ...base.version import __version__
from ...data.unit_text import parsed
from ...data.units import convert, factor, is_like
from .equations import switches
from .variables import Layout, Variable

TOLERANCE = 1e-8
_SI = {
    "s": {"s": 1},
    "kg": {"kg": 1},
    "m^3": {"m": 3},
    "mol": {"mol": 1},
    "mol/m^3": {"mol": 1, "m": -3},
    "K": {"K": 1},
    "m": {"m": 1},
    "Pa": {"kg": 1, "m": -1, "s": -2},
    "W": {"kg": 1, "m": 2, "s": -3},
}


def model_description(layout: Layout, identifier: str, guid: str) -> bytes:
    form = layout.form
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_text(form.model.name),
        guid=guid,
        description=_text(f"One unit of time is one {form.model.time_unit or 'of the model'}."),
        generationTool=f"hybridopt {__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators=str(len(switches(form))),
    )
    abilities = {
        "ModelExchange": ["completedIntegratorStepNotNeeded"],
        "CoSimulation": ["canHandleVariableCommunicationStepSize", "canInterpolateInputs"],
    }
    for kind, own in abilities.items():
        flags = dict.fromkeys([*own, "canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate"], "true")
        interface = SubElement(root, kind, flags, modelIdentifier=identifier)
        SubElement(SubElement(interface, "SourceFiles"), "File", name="unit.c")
    if units := dict.fromkeys(_text(own.unit) for own in layout.variables if own.unit):
        definitions = SubElement(root, "UnitDefinitions")
        for unit in units:
            entry = SubElement(definitions, "Unit", name=unit)
            if base := _in_si(unit):
                SubElement(entry, "BaseUnit", base)
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=name)
    SubElement(root, "DefaultExperiment", startTime="0", tolerance=repr(TOLERANCE))
    _add_variables(SubElement(root, "ModelVariables"), layout)
    _add_structure(SubElement(root, "ModelStructure"), layout)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _add_variables(parent: Element, layout: Layout) -> None:
    """The standard counts them from 1, and their value references from 0."""
    state_of = dict(zip(layout.places("DX"), layout.places("X")))
    for place, variable in enumerate(layout.variables):
        numbers = {"start": variable.start, "nominal": variable.nominal}
        real = {key: repr(float(value)) for key, value in numbers.items() if value is not None}
        if variable.unit:
            real["unit"] = _text(variable.unit)
        if place in state_of:
            real["derivative"] = str(state_of[place] + 1)
        if place in layout.places("X") and layout.counter:
            real["reinit"] = "true"
        SubElement(_scalar(parent, variable, place), "Real", real)
    if layout.counter:
        meaning = "Each change applies the sample and the boluses once"
        counter = Variable(layout.counter, "input", "discrete", None, meaning)
        SubElement(_scalar(parent, counter, 0), "Integer", start="0")


def _scalar(parent: Element, variable: Variable, reference: int) -> Element:
    element = SubElement(parent, "ScalarVariable", name=_text(variable.name), valueReference=str(reference))
    element.attrib |= {"causality": variable.causality, "variability": variable.variability}
    if variable.description:
        element.set("description", _text(variable.description))
    return element


def _add_structure(parent: Element, layout: Layout) -> None:
    """An output lists what it reads, or a tool would see an algebraic loop in every controller."""
    form = layout.form
    known = dict(zip([*form.inputs, *form.states], [*layout.places("U"), *layout.places("X")]))
    reads = {}
    for place, value in zip(layout.places("Y"), layout.outputs.values()):
        symbols = value.free_symbols.union(*(step.free_symbols for _, step in form.needed([value])))
        reads[place] = " ".join(str(k + 1) for symbol, k in known.items() if symbol in symbols)
    for name, blocks in (("Outputs", ["Y"]), ("Derivatives", ["DX"]), ("InitialUnknowns", ["Y", "X", "DX"])):
        if places := [place for block in blocks for place in layout.places(block)]:
            section = SubElement(parent, name)
            for place in places:
                unknown = SubElement(section, "Unknown", index=str(place + 1))
                if name == "Outputs":
                    unknown.set("dependencies", reads[place])


def _in_si(unit: str) -> dict[str, str]:
    """The attributes of a BaseUnit, or none if a word, such as OD or cells, has no certain size."""
    try:
        product = parsed(unit)
    except ValueError:
        return {}
    size = product.size
    exponents: Counter[str] = Counter()
    for word, power in product.powers:
        base = next((base for base in _SI if is_like(word, base)), None)
        if base is None or power != int(power):
            return {}
        size *= factor(word, base) ** power
        exponents.update({key: int(own * power) for key, own in _SI[base].items()})
    found = {key: str(exponent) for key, exponent in exponents.items() if exponent}
    if found == {"K": "1"} and is_like(unit, "K"):
        found["offset"] = f"{convert(np.zeros(1), unit, 'K')[0]:.13g}"
    return found | {"factor": f"{size:.13g}"}


def _text(text: str) -> str:
    """XML cannot hold control characters."""
    return "".join(character if character.isprintable() else "_" for character in text)
