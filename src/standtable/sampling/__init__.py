"""Chains, warm-up and the gate, which know no model. Private."""
