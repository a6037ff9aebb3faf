"""The relaxations themselves: SDP, SOC, NFR and the Lagrangian relaxation."""
