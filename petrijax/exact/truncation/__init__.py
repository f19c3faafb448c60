"""Open nets: a finite region of their markings, widened until its edge no longer matters."""
