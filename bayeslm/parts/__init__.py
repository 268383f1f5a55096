"""What families and chains are built from: tables of probabilities, links and designs."""
