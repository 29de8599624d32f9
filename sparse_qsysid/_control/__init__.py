"""What the tuners share: the plants to suit, margins, simulation, the report and the C writer."""
