"""What must hold, as margins of linear forms."""
