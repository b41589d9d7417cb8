"""What the study report and the morning page share: templates, table cells and rendering."""
