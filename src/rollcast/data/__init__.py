"""Tables, panels, agency files, macro series and the simulator."""
