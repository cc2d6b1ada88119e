"""What feeds the core. The modules here are shared by the two live hosts."""
