"""Private. Provider kinds, model profiles, signing, the HTTP client and the address guard."""
