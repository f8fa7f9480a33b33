"""What users call. It stands above the kinds of study, and is the only place that knows them all."""
