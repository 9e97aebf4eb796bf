"""The laboratory SCADA emulator."""
