"""What a study is: its settings, its sweep, and the points that follow from them."""
