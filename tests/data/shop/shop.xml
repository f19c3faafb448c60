<?xml version="1.0" encoding="UTF-8"?>
<pnml>
  <net id="Shop" type="P/T net">
    <token id="Default" enabled="true"/>
    <definition name="mu" type="rate" expression="0.5"/>
    <place id="Geräte"><initialMarking><value>Default,3</value></initialMarking></place>
    <place id="down"><capacity><value>0</value></capacity></place>
    <transition id="fail">
      <rate><value>0.25</value></rate>
      <timed><value>true</value></timed>
      <infiniteServer><value>true</value></infiniteServer>
    </transition>
    <transition id="mend">
      <rate><value>9</value></rate>
      <timed><value>true</value></timed>
      <toolspecific tool="PIPE" version="2.5" rateDefinition="mu"/>
    </transition>
    <arc id="a 1" source="Geräte" target="fail"><inscription><value>1</value></inscription></arc>
    <arc id="a 2" source="fail" target="down"><type value="normal"/></arc>
    <arc id="a 3" source="down" target="mend"/>
    <arc id="a 4" source="mend" target="Geräte"/>
  </net>
</pnml>
