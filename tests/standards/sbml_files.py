"""Writes small synthetic SBML models and PEtab problems."""

import libsbml


def _with_math(element, text):
    assert element.setMath(libsbml.parseL3Formula(str(text))) == libsbml.LIBSBML_OPERATION_SUCCESS
    return element


def document_of(
    species=(), values=(), sizes=None, reactions=(), rules=(), rates=(), initial=(), events=(), functions=()
):
    """A species has a concentration, or a dict of attributes. A reaction is (reactants, products, law)."""
    document = libsbml.SBMLDocument(3, 2)
    model, varying = document.createModel(), {*dict(rules), *dict(rates), *(name for one in events for name in one[1])}

    def declared(element, name):
        element.setId(name), element.setConstant(name not in varying)
        return element

    for name, text in dict(functions).items():
        _with_math(model.createFunctionDefinition(), text).setId(name)
    for name, size in (sizes or {"cell": 1}).items():
        declared(model.createCompartment(), name).setSize(size)
    for name, value in dict(values).items():
        one = declared(model.createParameter(), name)
        if value is not None:
            one.setValue(value)
    for name, given in dict(species).items():
        one, usual = declared(model.createSpecies(), name), {"HasOnlySubstanceUnits": False, "BoundaryCondition": False}
        given = given if isinstance(given, dict) else {"InitialConcentration": given}
        for key, value in (usual | {"Compartment": "cell", "Constant": False} | given).items():
            getattr(one, f"set{key}")(value)
    for name, (reactants, products, law) in dict(reactions).items():
        reaction = model.createReaction()
        reaction.setId(name), reaction.setReversible("-" in law), _with_math(reaction.createKineticLaw(), law)
        for side, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for target, count in (side if isinstance(side, dict) else dict.fromkeys(side.split(), 1)).items():
                reference = create()
                reference.setSpecies(target), reference.setConstant(count not in varying)
                reference.setId(count) if isinstance(count, str) else reference.setStoichiometry(count)
    for some, create in ((rules, model.createAssignmentRule), (rates, model.createRateRule)):
        for name, text in dict(some).items():
            _with_math(create(), text).setVariable(name)
    for name, text in dict(initial).items():
        _with_math(model.createInitialAssignment(), text).setSymbol(name)
    for trigger, assignments, *flags in events:
        event = model.createEvent()
        own = _with_math(event.createTrigger(), trigger)
        own.setInitialValue("false before" not in flags), own.setPersistent("fleeting" not in flags)
        event.setUseValuesFromTriggerTime("late values" not in flags)
        for name, text in assignments.items():
            _with_math(event.createEventAssignment(), text).setVariable(name)
    return document


def written(folder, document=None, **parts):
    file = str(folder / "model.xml")
    assert libsbml.writeSBMLToFile(document or document_of(**parts), file)
    return file


def petab_of(folder, model, **tables):
    """Each table is text, with | between its cells."""
    written(folder, **model)
    for name, text in tables.items():
        (folder / f"{name}.tsv").write_text(
            "\n".join(map(str.strip, text.strip().splitlines())).replace("|", "\t") + "\n"
        )
    files = "".join(f"    {kind}_files: [{kind}s.tsv]\n" for kind in ("condition", "observable", "measurement"))
    text = f"format_version: 1\nparameter_file: parameters.tsv\nproblems:\n  - sbml_files: [model.xml]\n{files}"
    (folder / "problem.yaml").write_text(text)
    return str(folder / "problem.yaml")
