<?xml version='1.0' encoding='UTF-8'?>
<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2">
  <Source>ObsPy 1.5.2</Source>
  <Module>ObsPy 1.5.2</Module>
  <ModuleURI>https://www.obspy.org</ModuleURI>
  <Created>2026-12-21T05:18:33.015024Z</Created>
  <Network code="XX">
    <Station code="A">
      <Latitude unit="DEGREES">45.0</Latitude>
      <Longitude unit="DEGREES">7.0</Longitude>
      <Elevation unit="METERS">500.0</Elevation>
      <Site>
        <Name></Name>
      </Site>
      <Channel code="HHN" startDate="2000-01-01T00:00:00.000000Z" restrictedStatus="open" locationCode="">
        <Latitude unit="DEGREES">45.0</Latitude>
        <Longitude unit="DEGREES">7.0</Longitude>
        <Elevation unit="METERS">500.0</Elevation>
        <Depth unit="METERS">0.0</Depth>
        <SampleRate unit="SAMPLES/S">20.0</SampleRate>
        <Response>
          <InstrumentSensitivity>
            <Value>400000000.0</Value>
            <Frequency>1.0</Frequency>
            <InputUnits>
              <Name>M/S</Name>
            </InputUnits>
            <OutputUnits>
              <Name>COUNTS</Name>
            </OutputUnits>
          </InstrumentSensitivity>
        </Response>
      </Channel>
      <Channel code="HHZ" startDate="2000-01-01T00:00:00.000000Z" restrictedStatus="open" locationCode="">
        <Latitude unit="DEGREES">45.0</Latitude>
        <Longitude unit="DEGREES">7.0</Longitude>
        <Elevation unit="METERS">500.0</Elevation>
        <Depth unit="METERS">0.0</Depth>
        <SampleRate unit="SAMPLES/S">20.0</SampleRate>
        <Response>
          <InstrumentSensitivity>
            <Value>400000000.0</Value>
            <Frequency>1.0</Frequency>
            <InputUnits>
              <Name>M/S</Name>
            </InputUnits>
            <OutputUnits>
              <Name>COUNTS</Name>
            </OutputUnits>
          </InstrumentSensitivity>
        </Response>
      </Channel>
    </Station>
    <Station code="B">
      <Latitude unit="DEGREES">45.1</Latitude>
      <Longitude unit="DEGREES">7.1</Longitude>
      <Elevation unit="METERS">900.0</Elevation>
      <Site>
        <Name></Name>
      </Site>
      <Channel code="EHZ" startDate="2000-01-01T00:00:00.000000Z" restrictedStatus="open" locationCode="00">
        <Latitude unit="DEGREES">45.1</Latitude>
        <Longitude unit="DEGREES">7.1</Longitude>
        <Elevation unit="METERS">900.0</Elevation>
        <Depth unit="METERS">0.0</Depth>
        <SampleRate unit="SAMPLES/S">20.0</SampleRate>
        <Response>
          <InstrumentSensitivity>
            <Value>400000000.0</Value>
            <Frequency>1.0</Frequency>
            <InputUnits>
              <Name>M/S</Name>
            </InputUnits>
            <OutputUnits>
              <Name>COUNTS</Name>
            </OutputUnits>
          </InstrumentSensitivity>
        </Response>
      </Channel>
    </Station>
    <Station code="C">
      <Latitude unit="DEGREES">44.9</Latitude>
      <Longitude unit="DEGREES">7.1</Longitude>
      <Elevation unit="METERS">0.0</Elevation>
      <Site>
        <Name></Name>
      </Site>
      <Channel code="HHZ" startDate="2000-01-01T00:00:00.000000Z" restrictedStatus="open" locationCode="">
        <Latitude unit="DEGREES">44.9</Latitude>
        <Longitude unit="DEGREES">7.1</Longitude>
        <Elevation unit="METERS">0.0</Elevation>
        <Depth unit="METERS">0.0</Depth>
        <SampleRate unit="SAMPLES/S">20.0</SampleRate>
        <Response>
          <InstrumentSensitivity>
            <Value>400000000.0</Value>
            <Frequency>1.0</Frequency>
            <InputUnits>
              <Name>M/S</Name>
            </InputUnits>
            <OutputUnits>
              <Name>COUNTS</Name>
            </OutputUnits>
          </InstrumentSensitivity>
        </Response>
      </Channel>
    </Station>
  </Network>
</FDSNStationXML>
