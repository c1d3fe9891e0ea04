"""What the methods keep and ask on their way, so that each loop reads like its description."""
