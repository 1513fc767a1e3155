/* Debian builds XFOIL to trap floating-point faults, and with graphics off it divides by the size of a
   window that doesn't exist. Preloaded, this replaces the call that switches the traps on. */
void _gfortran_set_fpe(int traps) { (void)traps; }
