"""What belongs to one individual beside its curve: its parameters, its scale, its sites."""
