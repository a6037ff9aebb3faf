"""Conic programs, the certificate that turns a dual vector into a bound, and the solvers. No physics is here."""
