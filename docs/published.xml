<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="batch" name="batch">
    <notes>
      <p xmlns="http://www.w3.org/1999/xhtml">time in h</p>
    </notes>
    <listOfCompartments>
      <compartment id="vessel" name="vessel" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="X" name="X" compartment="vessel" initialConcentration="0.2" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false">
        <notes>
          <p xmlns="http://www.w3.org/1999/xhtml">in g/L</p>
        </notes>
      </species>
      <species id="S" name="S" compartment="vessel" initialConcentration="10" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false">
        <notes>
          <p xmlns="http://www.w3.org/1999/xhtml">in g/L</p>
        </notes>
      </species>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="mu_max" name="mu_max" value="0.3" constant="true"/>
      <parameter id="K_S" name="K_S" value="1" constant="true"/>
      <parameter id="Y" name="Y" value="0.4" constant="true"/>
      <parameter id="mu" name="mu" constant="false"/>
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="mu">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <times/>
            <ci> S </ci>
            <ci> mu_max </ci>
            <apply>
              <power/>
              <apply>
                <plus/>
                <ci> K_S </ci>
                <ci> S </ci>
              </apply>
              <cn> -1 </cn>
            </apply>
          </apply>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="growth" name="growth" reversible="true">
        <listOfProducts>
          <speciesReference species="X" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> X </ci>
              <ci> mu </ci>
              <ci> vessel </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="growth_S" name="growth_S" reversible="true">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfModifiers>
          <modifierSpeciesReference species="X"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> X </ci>
              <ci> mu </ci>
              <ci> vessel </ci>
              <apply>
                <power/>
                <ci> Y </ci>
                <cn> -1 </cn>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
