"""All that follows from a posterior: tables, predictions, comparison, display and storage."""
