"""The Matplotlib figures. Nothing else in `views` imports Matplotlib."""
