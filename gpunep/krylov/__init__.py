"""One Krylov–Schur iteration, and the bases and operators that it runs on."""
