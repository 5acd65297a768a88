"""Where trades come from: files, a watched folder, FINRA's service, SPDS and a simulator."""
