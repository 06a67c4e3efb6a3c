"""What a run gives: `Result`, its tables and its warnings."""
