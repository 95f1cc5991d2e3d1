"""The classical models, with named states: transition matrices and continuous-time chains."""
