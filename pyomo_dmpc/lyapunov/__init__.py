"""Control-Lyapunov functions: certificates, design and flexibility."""
