"""Small SBML files, written from formulas in libsbml's infix notation."""

import libsbml


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].strip()


def sbml(model_attributes="", root_attributes="", **lists):
    """A Level 3 Version 2 file. `Species=...` fills <listOfSpecies>, and so on."""
    body = "\n".join(f"<listOf{name}>\n{content}\n</listOf{name}>" for name, content in lists.items())
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {root_attributes}>
<model id="mine" {model_attributes}>
{body}
</model>
</sbml>"""


def parameters(**values):
    return "\n".join(f'<parameter id="{name}" value="{v}" constant="false"/>' for name, v in values.items())


def compartment(size):
    return f'<compartment id="cell" size="{size}" spatialDimensions="3" constant="false"/>'


def species(name, concentration, boundary="false"):
    return (
        f'<species id="{name}" compartment="cell" initialConcentration="{concentration}" constant="false" '
        f'hasOnlySubstanceUnits="false" boundaryCondition="{boundary}"/>'
    )


def setting(element, attribute="variable", /, **formulas):
    return "\n".join(
        f'<{element} {attribute}="{name}">{mathml(f)}</{element}>' for name, f in formulas.items()
    )


def reaction(name, source, target, law, local=""):
    ends = "".join(
        f'<listOf{side}><speciesReference species="{end}" stoichiometry="1" constant="true"/></listOf{side}>'
        for side, end in (("Reactants", source), ("Products", target))
        if end
    )
    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    kinetics = f"<kineticLaw>{mathml(law)}{local}</kineticLaw>"
    return f'<reaction id="{name}" reversible="false">{ends}{kinetics}</reaction>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{mathml(formula)}</functionDefinition>'


def event(trigger, initially="true", extra="", **assignments):
    return f"""<event useValuesFromTriggerTime="true">
<trigger initialValue="{initially}" persistent="true">{mathml(trigger)}</trigger>{extra}
<listOfEventAssignments>{setting("eventAssignment", **assignments)}</listOfEventAssignments></event>"""


SIR = {
    "FunctionDefinitions": function("mass_action", "lambda(k, a, b, k*a*b)"),
    "Compartments": compartment(2),
    "Species": species("S", 990) + species("I", 10) + species("R", 0),
    "Parameters": parameters(beta=0.0003, gamma=99, N=0),
    "InitialAssignments": setting("initialAssignment", "symbol", N="S + I + R"),
    "Reactions": reaction("infection", "S", "I", "cell*mass_action(beta, S, I)")
    + reaction("recovery", "I", "R", "cell*gamma*I", '<localParameter id="gamma" value="0.1"/>'),
}
RICH_SBML = sbml(**SIR, Rules=setting("rateRule", cell="0.1"), Events=event("time > gamma", beta="beta/2"))
