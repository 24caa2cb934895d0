"""What a network would cost on a quantum computer. Nothing here runs a circuit."""
