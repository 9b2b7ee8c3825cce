"""How played episodes become numbers, intervals and rankings, and tuning for those numbers."""
